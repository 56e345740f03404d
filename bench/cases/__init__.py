"""Each module has a `run(bench)` that yields Results."""
