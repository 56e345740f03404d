"""Where a dataset lies: its options and evidence, resolved into one recorded operation."""
