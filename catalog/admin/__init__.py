from catalog.admin import audit, datasets, directory, jobs, layers, nodes, systems, tokens

__all__ = ["audit", "datasets", "directory", "jobs", "layers", "nodes", "systems", "tokens"]
