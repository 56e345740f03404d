"""Elevation data as pictures: shading, slope, elevation and their legends."""
