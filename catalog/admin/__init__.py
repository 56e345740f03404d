from catalog.admin import audit, datasets, directory, jobs, layers, nodes, tokens

__all__ = ["audit", "datasets", "directory", "jobs", "layers", "nodes", "tokens"]
