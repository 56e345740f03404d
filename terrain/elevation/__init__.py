"""DEM and DSM: reading their files, and the surface that they describe."""
