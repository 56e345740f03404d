from catalog.kinds import register_offering
from tiles.scene.buildings.offering import BuildingTiles


def register() -> None:
    register_offering(BuildingTiles())
