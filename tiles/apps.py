from django.apps import AppConfig
from django.utils.translation import gettext_lazy as _


class TilesConfig(AppConfig):
    name = "tiles"
    verbose_name = _("Maps and tiles")

    def ready(self) -> None:
        from catalog import groups, snapshot
        from tiles import cache, xyz
        from tiles.caches import kind as caches
        from tiles.mbtiles import kind as mbtiles
        from tiles.mbtiles import operations as utfgrid
        from tiles.raster import kind as raster
        from tiles.scene import registration as scene
        from tiles.seeding import jobs as seeding
        from tiles.vector import registration as vector
        from tiles.wms import operations as wms
        from tiles.wmts import operations as wmts

        data = (raster, mbtiles, utfgrid, caches, vector, scene)
        for module in (cache, wmts, wms, xyz, *data, seeding):
            module.register()
        snapshot.watch(self.get_model("CustomGrid"))
        groups.grant(groups.PUBLISHERS, "tiles.*")
