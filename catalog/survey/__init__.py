"""Divide a selection into datasets, so that every file is in one of them or unused for a reason."""
