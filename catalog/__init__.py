"""Datasets, services, layers, the directory, tokens and jobs (§6, §9)."""
