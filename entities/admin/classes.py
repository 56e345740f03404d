from typing import Any

from django.contrib import admin
from django.http import HttpRequest
from django.urls import reverse
from django.utils.html import format_html, format_html_join
from django.utils.http import urlencode
from django.utils.translation import gettext_lazy as _

from entities import census
from entities.admin.base import DataAdmin, DataForm, LayerFilter
from entities.models import Entity, EntityClass
from entities.schema import Schema, standard_type
from realscene_core.dictionaries import FIELD_TYPES


class ClassForm(DataForm):
    def clean(self) -> dict[str, Any]:
        values = self.cleaned_data
        code = values.get("code") or self.instance.code
        below = {code, *Schema(self.dataset).with_subclasses([code])} if self.dataset else ()
        if values.get("parent_code") and values["parent_code"] in below:
            self.add_error("parent_code", _("A class cannot lie within itself."))
        return super().clean()


@admin.register(EntityClass)
class EntityClassAdmin(DataAdmin):
    form = ClassForm
    list_display = ("code", "name", "parent_code", "entities", "layer")
    list_filter = (LayerFilter,)
    search_fields = ("code", "name")
    fields = ("dataset", "code", "name", "parent_code", "entities", "field_list")

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> tuple[str, ...]:
        return ("layer", "entities", "field_list", *(["code"] if obj else []))

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        if obj.parent_code:
            census.save_classes(obj.dataset, {obj.parent_code: EntityClass(code=obj.parent_code)})
        obj.pk = obj.pk or _same(obj)
        super().save_model(request, obj, form, change)

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        """Only a class that nothing lies in."""
        used = obj and (
            Entity.objects.filter(dataset=obj.dataset, class_code=obj.code).exists()
            or EntityClass.objects.filter(dataset=obj.dataset, parent_code=obj.code).exists()
        )
        return not used and super().has_delete_permission(request, obj)

    @admin.display(description=_("Entities"))
    def entities(self, row: EntityClass) -> str:
        if not row.pk:
            return "-"
        schema = Schema(row.dataset)
        count = sum(schema.classes[code].count for code in schema.with_subclasses([row.code]))
        query = urlencode({"data": str(row.dataset_id), "class": row.code})
        page = reverse("admin:entities_entity_changelist")
        return format_html('<a href="{}?{}">{}</a>', page, query, f"{count:,}")

    @admin.display(description=_("fields"))
    def field_list(self, row: EntityClass) -> str:
        types = ((name, standard_type(kind)) for name, kind in row.fields)
        cells = ((name, kind, FIELD_TYPES.label(kind)) for name, kind in types)
        rows = format_html_join("", "<tr><th>{}</th><td>{}</td><td>{}</td></tr>", cells)
        return format_html("<table>{}</table>", rows) if rows else "-"


def _same(row: EntityClass) -> int | None:
    """The class may just have come into being, as an ancestor that its parent implies."""
    return (
        EntityClass.objects.filter(dataset=row.dataset, code=row.code)
        .values_list("pk", flat=True)
        .first()
    )
