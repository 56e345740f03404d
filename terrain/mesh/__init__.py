"""WTTS: terrain tiles for Cesium."""
