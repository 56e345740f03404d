"""The WGES operations (§8.2): they read parameters and shape replies."""
