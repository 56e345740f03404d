"""Imagery, and the reading and warping of rasters that terrain shares."""
