from catalog.kinds import register_kind, register_offering
from tiles.scene.meshes.kind import Mesh, MeshTiles


def register() -> None:
    register_kind(Mesh())
    register_offering(MeshTiles())
