from tiles.scene.buildings import registration as buildings
from tiles.scene.meshes import registration as meshes
from tiles.scene.points import registration as points


def register() -> None:
    for module in (buildings, meshes, points):
        module.register()
