"""Changes to the data that a layer serves: compared, recorded, and reversible."""
