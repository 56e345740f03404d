from django.apps import AppConfig
from django.utils.translation import gettext_lazy as _


class EntitiesConfig(AppConfig):
    name = "entities"
    verbose_name = _("Geo-entities")

    def ready(self) -> None:
        from catalog import groups
        from entities import jobs, kind, offerings, operations

        for module in (kind, offerings, operations, jobs):
            module.register()
        groups.grant(groups.PUBLISHERS, "entities.*")
