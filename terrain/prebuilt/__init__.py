"""Terrain that another program has tiled: a layer.json with its tiles."""
