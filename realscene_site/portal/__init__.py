"""The public pages: the directory, and each layer with its preview."""
