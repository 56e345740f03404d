from collections.abc import Iterable
from functools import partial
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.db.models import Count, QuerySet, URLField
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.urls import URLPattern, reverse
from django.utils.html import format_html
from django.utils.translation import gettext_lazy as _

from catalog import editing
from catalog.admin import changes
from catalog.admin.declared import DeclaredFields
from catalog.admin.display import badge
from catalog.layer_tools import LayerTool, layer_tools
from catalog.models import DirectoryNode, Layer, Service

_OWN_FIELDS = ("name", "title", "abstract", "service", "published", "public", "downloadable")
_CHANGES_SHOWN = 10


class LayerForm(forms.ModelForm):
    for_all_types = forms.BooleanField(
        label=_("For all service types"),
        required=False,
        initial=True,
        help_text=_("Make these changes to the dataset's other layers of this name too."),
    )

    class Meta:
        model = Layer
        fields = _OWN_FIELDS
        widgets = {"abstract": forms.Textarea({"rows": 3, "cols": 60})}

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        layer = self.instance
        self.style = DeclaredFields(
            self, "style", layer.offering.style_fields(layer.dataset), layer.style
        )


class NodeInline(admin.TabularInline):
    model = DirectoryNode
    fields = ("parent", "name", "position")
    extra = 0


def _switch(name: str, value: bool, description: Any) -> Any:
    """An action that sets one of the layers' switches."""

    @admin.action(description=description, permissions=["change"])
    def action(self: admin.ModelAdmin, request: HttpRequest, layers: Iterable[Layer]) -> None:
        for layer in layers:
            setattr(layer, name, value)
            editing.save_layer(layer, request.user)
        self.message_user(request, _("The layers were changed."), messages.SUCCESS)

    return action


@admin.register(Layer)
class LayerAdmin(admin.ModelAdmin):
    form = LayerForm
    list_display = ("thumbnail", "name", "title", "type_code", "service", "state", "public")
    list_display_links = ("thumbnail", "name")
    list_filter = ("service_type", "published", "public", "service")
    list_select_related = ("service", "dataset")
    list_per_page = 30
    search_fields = ("name", "title", "abstract")
    readonly_fields = ("service_type", "dataset")
    inlines = (NodeInline,)
    actions = ("withdraw", "publish", "open_to_all", "protect")
    change_form_template = "admin/catalog/layer.html"
    object_history_template = "admin/catalog/changes/layer_history.html"

    withdraw = _switch("published", False, _("Withdraw the selected layers"))
    publish = _switch("published", True, _("Publish the selected layers again"))
    open_to_all = _switch("public", True, _("Make the selected layers public"))
    protect = _switch("public", False, _("Require a token for the selected layers"))

    def get_urls(self) -> list[URLPattern]:
        return [*changes.urls(), *super().get_urls()]

    def history_view(
        self, request: HttpRequest, object_id: str, extra_context: Any = None
    ) -> HttpResponse:
        layer = self.get_object(request, object_id)
        return super().history_view(request, object_id, layer and changes.history_context(layer))

    def add_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        return redirect("admin:publish")

    @admin.display(description="")
    def thumbnail(self, layer: Layer) -> str:
        if not layer.published:
            return format_html('<span class="thumbnail" title="{}"></span>', layer.name)
        url = reverse("portal:thumbnail", args=[layer.name])
        return format_html('<img class="thumbnail" src="{}" alt="" loading="lazy">', url)

    @admin.display(description=_("type"), ordering="service_type")
    def type_code(self, layer: Layer) -> str:
        label = layer.get_service_type_display()
        return format_html('<span title="{}">{}</span>', label, layer.service_type)

    @admin.display(description=_("status"), ordering="published")
    def state(self, layer: Layer) -> str:
        return badge("done", _("Published")) if layer.published else badge("", _("Withdrawn"))

    def get_form(
        self, request: HttpRequest, obj: Any = None, change: bool = False, **kwargs: Any
    ) -> Any:
        # The style's fields are in the fieldsets, but not in the model.
        return super().get_form(request, obj, change, **kwargs | {"fields": _OWN_FIELDS})

    def get_fieldsets(self, request: HttpRequest, obj: Any = None) -> Any:
        fieldsets: list[Any] = [
            (None, {"fields": ("name", "title", "abstract", "service", *self.readonly_fields)}),
            (_("Access"), {"fields": ("published", "public", "downloadable")}),
        ]
        if not self.has_change_permission(request, obj):
            return [*fieldsets, (None, {"fields": ("style",)})]
        if style := LayerForm(instance=obj).style.names:
            fieldsets.append((_("Style"), {"fields": style}))
        if obj.siblings.exists():
            fieldsets.append((None, {"fields": ("for_all_types",)}))
        return fieldsets

    def render_change_form(
        self, request: HttpRequest, context: Any, *args: Any, **kwargs: Any
    ) -> Any:
        layer = Layer.objects.get(pk=context["original"].pk)
        context["stored"] = [layer]
        context.update(changes.history_context(layer, _CHANGES_SHOWN))
        context["tools"] = [
            (tool.label, tool.url(layer)) for tool in _tools(request) if tool.fits(layer)
        ]
        context["show_save_and_add_another"] = False
        return super().render_change_form(request, context, *args, **kwargs)

    def get_actions(self, request: HttpRequest) -> dict[str, Any]:
        tools = {
            tool.key: (partial(_open_tool, tool), tool.key, str(tool.label).replace("%", "%%"))
            for tool in _tools(request)
        }
        return super().get_actions(request) | tools

    def save_model(self, request: HttpRequest, obj: Layer, form: Any, change: bool) -> None:
        obj.style = form.style.read(obj.dataset)
        if form.cleaned_data["for_all_types"]:
            changed = [name for name in form.changed_data if name in _OWN_FIELDS]
            editing.share_changes(obj, changed, form.style.changed, request.user)
        editing.save_layer(obj, request.user)

    def delete_model(self, request: HttpRequest, obj: Layer) -> None:
        editing.delete_layer(obj, request.user)
        if not obj.dataset.layers.exists():
            message = _("The dataset %s is kept. Delete it under Datasets to free its disk space.")
            self.message_user(request, message % obj.dataset, messages.INFO)

    def delete_queryset(self, request: HttpRequest, queryset: Iterable[Layer]) -> None:
        for layer in queryset:
            self.delete_model(request, layer)


def _tools(request: HttpRequest) -> list[LayerTool]:
    return [tool for tool in layer_tools.values() if request.user.has_perm(tool.permission)]


def _open_tool(
    tool: LayerTool, model_admin: admin.ModelAdmin, request: HttpRequest, layers: Iterable[Layer]
) -> HttpResponse | None:
    fitting = [layer for layer in layers if tool.fits(layer)]
    if len(fitting) == 1:
        return redirect(tool.url(fitting[0]))
    model_admin.message_user(request, _("Select one layer that this applies to."), messages.WARNING)
    return None


@admin.register(Service)
class ServiceAdmin(admin.ModelAdmin):
    list_display = ("identifier", "title", "provider", "contact", "layer_count")
    search_fields = ("identifier", "title", "provider")
    formfield_overrides = {URLField: {"assume_scheme": "https"}}

    def get_queryset(self, request: HttpRequest) -> QuerySet[Service]:
        return Service.objects.annotate(layer_total=Count("layers")).order_by("identifier")

    @admin.display(description=_("layers"), ordering="layer_total")
    def layer_count(self, service: Any) -> str:
        url = reverse("admin:catalog_layer_changelist", query={"service__id__exact": service.pk})
        return format_html('<a href="{}">{}</a>', url, service.layer_total)
