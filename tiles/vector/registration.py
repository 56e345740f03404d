from catalog.kinds import register_offering
from tiles.vector import offerings, operations


def register() -> None:
    operations.register()
    register_offering(offerings.EntityTilesOffering())
    register_offering(offerings.StoredTilesOffering())
    offerings.EntityPicturesOffering.register()
