from tiles.admin import grids, runs, scenes

__all__ = ["grids", "runs", "scenes"]
