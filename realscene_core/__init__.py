"""Building blocks with no models: requests, replies, errors, CRS, grids and files."""
