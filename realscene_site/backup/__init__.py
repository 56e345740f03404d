"""A site in one ZIP file: backup.json, the rows in tables/, and the data directory in files/."""
