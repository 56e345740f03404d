"""Making tiles ahead of requests (§9.2), for the cache or for an MBTiles file."""
