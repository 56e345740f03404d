"""Grid point clouds, contour lines and spot heights into elevation data for WTTS (table 1)."""
