from django.apps import AppConfig
from django.utils.translation import gettext_lazy as _


class DownloadsConfig(AppConfig):
    name = "downloads"
    verbose_name = _("Downloads")

    def ready(self) -> None:
        from catalog import groups
        from downloads import cleanup, jobs, operations

        for module in (operations, jobs, cleanup):
            module.register()
        groups.grant(groups.DATA_MANAGERS, "downloads.*")
