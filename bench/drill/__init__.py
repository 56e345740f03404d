"""Break a local cluster in every way that it promises to survive, under mixed load."""
