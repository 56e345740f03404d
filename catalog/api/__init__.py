"""The management API at /api/: what the admin does, under the same permissions."""
