"""Maps and tiles (§8.3-8.5): WMTS, WMS, WVTS and WSTS, and the tile cache."""
