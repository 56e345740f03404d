"""The scenes of an imagery layer, with their times and tags."""

from collections.abc import Sequence
from hashlib import blake2b
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.core.exceptions import PermissionDenied
from django.core.paginator import Paginator
from django.db.models import QuerySet
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.template.response import TemplateResponse
from django.urls import reverse
from django.utils.translation import gettext_lazy as _

from catalog.layer_tools import LayerTool, register_layer_tool
from catalog.models import AuditEntry, Dataset
from realscene_core.errors import DataError
from tiles.models import SceneSet
from tiles.raster import collection, scenes
from tiles.raster.fields import SceneTimeField, TagsField
from tiles.raster.kind import Imagery
from tiles.raster.scenes import Scene

_PER_PAGE = 100


class SceneForm(forms.Form):
    """Each field also posts the value that was shown, so only what the user typed is saved."""

    time = SceneTimeField(show_hidden_initial=True)
    tags = TagsField(show_hidden_initial=True)
    remove = forms.BooleanField(required=False)


def _form(scene: Scene) -> SceneForm:
    return SceneForm(initial={"time": scene.time, "tags": scene.tags}, prefix=_key(scene))


def _key(scene: Scene) -> str:
    return blake2b(scene.file.encode(), digest_size=8).hexdigest()


def _found(members: Sequence[Scene], search: str) -> list[Scene]:
    words = search.casefold().split()
    texts = (" ".join([scene.name, scene.time, *scene.tags]).casefold() for scene in members)
    return [
        scene
        for scene, text in zip(members, texts, strict=True)
        if all(word in text for word in words)
    ]


@admin.register(SceneSet)
class SceneSetAdmin(admin.ModelAdmin):
    list_display = ("name", "layer_names", "scene_count", "date_count", "updated_at")
    search_fields = ("name", "layers__name")

    def get_queryset(self, request: HttpRequest) -> QuerySet[SceneSet]:
        served = SceneSet.objects.filter(kind=Imagery.key, status=Dataset.Status.READY)
        return served.prefetch_related("layers")

    def has_view_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return self.has_change_permission(request)

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return request.user.has_perm("catalog.change_layer")

    def has_module_permission(self, request: HttpRequest) -> bool:
        return self.has_change_permission(request)

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    @admin.display(description=_("layers"))
    def layer_names(self, dataset: Dataset) -> str:
        return ", ".join(sorted({layer.name for layer in dataset.layers.all()}))

    @admin.display(description=_("Scenes"))
    def scene_count(self, dataset: Dataset) -> int:
        return dataset.details["scene_count"]

    @admin.display(description=_("Dates"))
    def date_count(self, dataset: Dataset) -> int:
        return dataset.details.get("date_count", 0)

    def change_view(
        self, request: HttpRequest, object_id: str, *args: Any, **kwargs: Any
    ) -> HttpResponse:
        if not self.has_change_permission(request):
            raise PermissionDenied
        dataset = self.get_object(request, object_id)
        if dataset is None:
            raise Http404
        search = request.GET.get("q", "")
        members = scenes.load(dataset.folder)
        page = Paginator(_found(members, search), _PER_PAGE).get_page(request.GET.get("page"))
        posted = {
            key: SceneForm(request.POST, prefix=key)
            for key in map(_key, members if request.POST else ())
            if f"{key}-time" in request.POST
        }
        for_all = SceneForm(request.POST or None, prefix="all")
        if all(form.is_valid() for form in (for_all, *posted.values())):
            try:
                _save(dataset, posted, for_all, search)
            except DataError as error:
                messages.error(request, error.message)
            else:
                AuditEntry.record("scenes.edit", self.layer_names(dataset) or dataset, request.user)
                messages.success(request, _("The scenes were saved."))
                return redirect(request.get_full_path())
        layer = dataset.layers.first()
        context = {
            "title": _("Scenes of %s") % (layer.name if layer else dataset),
            "layer": layer,
            "search": search,
            "page": page,
            "rows": [(scene, posted.get(_key(scene)) or _form(scene)) for scene in page],
            "for_all": for_all,
        }
        return TemplateResponse(
            request, "maps/scenes.html", self.admin_site.each_context(request) | context
        )


def _save(dataset: Dataset, posted: dict[str, SceneForm], for_all: SceneForm, search: str) -> None:
    with collection.editing(dataset) as members:
        for scene in _found(members, search):
            scene.time = for_all.cleaned_data["time"] or scene.time
            scene.tags = for_all.cleaned_data["tags"] or scene.tags
        for scene in list(members):
            form = posted.get(_key(scene))
            for name in form.changed_data if form else ():
                if name == "remove":
                    members.remove(scene)
                else:
                    setattr(scene, name, posted[_key(scene)].cleaned_data[name])


register_layer_tool(
    LayerTool(
        "scenes",
        _("Scenes and times"),
        lambda layer: reverse("admin:tiles_sceneset_change", args=[layer.dataset_id]),
        lambda layer: layer.dataset.kind == Imagery.key,
    )
)
