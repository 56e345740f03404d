"""Entities as GeoJSON and CityJSON, and as files to download."""
