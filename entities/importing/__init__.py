"""From source files to stored entities. `run.py` holds the steps in order."""
