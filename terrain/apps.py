from django.apps import AppConfig
from django.utils.translation import gettext_lazy as _


class TerrainConfig(AppConfig):
    name = "terrain"
    verbose_name = _("Terrain")

    def ready(self) -> None:
        from terrain import values
        from terrain.elevation import kind as elevation
        from terrain.gridding import offerings as gridded
        from terrain.mesh import offerings as mesh_offerings
        from terrain.mesh import operations as wtts
        from terrain.pictures import offerings as picture_offerings
        from terrain.pictures import operations as legends
        from terrain.prebuilt import kind as prebuilt

        data = (elevation, picture_offerings, mesh_offerings, prebuilt, gridded)
        for module in (*data, wtts, values, legends):
            module.register()
