"""MBTiles 1.3 files as sources of tiles."""
