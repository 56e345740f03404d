"""The admin's site: its names, its home page, and the order of its menu."""

from typing import Any

from django.contrib.admin import AdminSite
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

_APPS = ("catalog", "entities", "tiles", "downloads", "auth")
_MODELS = ("Layer", "Dataset", "Service", "DirectoryNode", "Job", "Token", "RemoteNode")


class Site(AdminSite):
    site_header = _("realscene administration")
    site_title = "realscene"
    index_title = _("Overview")
    index_template = "admin/catalog/home.html"

    def get_app_list(self, request: HttpRequest, app_label: str | None = None) -> list[Any]:
        """Daily work first, where Django would sort by the translated names."""
        apps = super().get_app_list(request, app_label)
        for app in apps:
            app["models"].sort(key=lambda model: _place(model["object_name"], _MODELS))
        return sorted(apps, key=lambda app: _place(app["app_label"], _APPS))


def _place(name: str, order: tuple[str, ...]) -> int:
    return order.index(name) if name in order else len(order)
