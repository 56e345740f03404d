"""Who may see a task, and which layers they may take away."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from django.db.models import QuerySet
from django.utils.translation import gettext as _

from catalog import snapshot
from catalog.access import Caller, caller_for_user
from catalog.calls import Call
from catalog.models import Layer
from downloads.models import DownloadTask
from realscene_core.errors import Forbidden, NotFound, RealsceneError

SECRET_KEY = "downloadTaskSecretKey"


@dataclass(frozen=True)
class Rights:
    """A caller of the service, or a user of the admin, with every published layer."""

    caller: Caller
    layers: list[Layer]
    denial: Callable[[], RealsceneError]
    site: str = ""

    @classmethod
    def of_call(cls, call: Call) -> "Rights":
        return cls(call.caller, call.offered(), call.denial, call.site_url)

    @classmethod
    def of_user(cls, user: Any) -> "Rights":
        caller = caller_for_user(user)
        if user.has_perm("downloads.download_private_layers"):
            caller = replace(caller, all_layers=True)
        layers = list(snapshot.current().layers.values())
        return cls(caller, layers, lambda: Forbidden(_("You have no right to this data.")))

    def allows(self, layer: Layer) -> bool:
        return layer.downloadable and self.caller.may_see(layer)

    def require_any(self, layers: list[Layer]) -> list[Layer]:
        """Those of the layers that may be downloaded; 401 or 403 if none may."""
        if allowed := list(filter(self.allows, layers)):
            return allowed
        if visible := list(filter(self.caller.may_see, layers)):
            raise Forbidden(_("Downloads of layer %s are turned off.") % visible[0].name)
        raise self.denial()

    def check_package(self, task: DownloadTask) -> None:
        """Rights may have changed since the package was made."""
        if task.is_outdated:
            raise NotFound(task.reason)
        for dataset_id in set(task.origins.values_list("dataset", flat=True)):
            layers = list(Layer.objects.filter(dataset=dataset_id, published=True))
            if not layers:
                raise Forbidden(_("The package holds data that is no longer published."))
            self.require_any(layers)


def listed_tasks(caller: Caller) -> QuerySet[DownloadTask]:
    tasks = DownloadTask.objects.seen_by(caller)
    return tasks if caller.is_staff else tasks.filter(owner=caller.user_id)


def check_task(call: Call, task: DownloadTask) -> None:
    """A task made without a token is open to all, since anyone can leave their token out."""
    if task.owner_id not in (None, call.caller.user_id) and not call.caller.is_staff:
        if call.caller.user_id is None:
            raise call.denial()
        raise Forbidden(_("The task belongs to another user."), locator="token")
    if not task.opens_with(call.params.text(SECRET_KEY)):
        message = _("The task needs its downloadTaskSecretKey, which is missing or wrong.")
        raise Forbidden(message, locator=SECRET_KEY)
