"""Ready-made tile caches: XYZ and TMS folders, and ArcGIS caches and packages."""
