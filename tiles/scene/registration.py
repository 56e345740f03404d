from tiles.scene import kind, operations
from tiles.scene.buildings import registration as buildings
from tiles.scene.meshes import registration as meshes
from tiles.scene.points import kind as points


def register() -> None:
    for module in (operations, kind, buildings, meshes, points):
        module.register()
