from django.apps import AppConfig
from django.utils.translation import gettext_lazy as _


class CatalogConfig(AppConfig):
    name = "catalog"
    verbose_name = _("Catalog and publishing")

    def ready(self) -> None:
        from catalog import (
            cleanup,
            deliveries,
            federation,
            groups,
            jobs,
            operations,
            publishing,
            snapshot,
        )
        from catalog.changes import correcting, rollback
        from catalog.georeferencing import saved_systems

        for module in (
            snapshot,
            operations,
            jobs,
            deliveries,
            publishing,
            cleanup,
            groups,
            federation,
            saved_systems,
        ):
            module.register()
        correcting.register()
        rollback.register()
