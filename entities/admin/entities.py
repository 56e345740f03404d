from collections.abc import Iterable
from functools import reduce
from itertools import groupby
from operator import itemgetter, or_
from pathlib import PurePath
from typing import Any

import shapely
from django.contrib import admin, messages
from django.db.models import BooleanField, Q, QuerySet
from django.db.models.expressions import RawSQL
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.urls import reverse
from django.utils import timezone
from django.utils.html import format_html, format_html_join
from django.utils.http import urlencode
from django.utils.translation import gettext_lazy as _

from catalog.admin.display import page_of
from catalog.bodies import takes_files
from catalog.layer_tools import LayerTool, register_layer_tool
from catalog.models import AuditEntry, Dataset
from entities import editing, jobs
from entities.admin import sketch
from entities.admin.base import DataAdmin, LayerFilter, chosen
from entities.admin.forms import EntityForm, PrimitiveForm
from entities.admin.relations import end_link, type_label
from entities.database.sql import any_of, sql
from entities.models import ADDED, UPDATED, Entity, Primitive, id_range
from entities.query.criteria import Criteria
from entities.query.matching import Match
from entities.query.terms import Properties
from entities.schema import KIND, Schema

_LISTED_RELATIONS = 50
_MOST_KEYWORDS = 20


class ClassFilter(admin.SimpleListFilter):
    title = _("entity class")
    parameter_name = "class"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        classes = (each for dataset in chosen(request) for each in Schema(dataset).classes.values())
        names = {
            each.code: each.name for each in classes if each.count or each.code == self.value()
        }
        return [
            (code, code if name in ("", code) else f"{code} {name}")
            for code, name in sorted(names.items())
        ]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        if not (value := self.value()):
            return queryset
        codes = (Schema(dataset).with_subclasses([value]) for dataset in chosen(request))
        return queryset.filter(class_code__in=set().union(*codes))


class PrimitiveInline(admin.StackedInline):
    model = Primitive
    form = PrimitiveForm
    extra = 0
    fields = ("type", "wkt", "captured_at", "tiles_url", "origin", ("upload", "detach"))
    readonly_fields = ("origin",)

    def get_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        may_change = self.has_change_permission(request, obj)
        return self.fields if may_change else ("type", "captured_at", "tiles_url", "origin")

    @admin.display(description=_("Source"))
    def origin(self, primitive: Primitive) -> str:
        solid = primitive.solid and "CityJSON {type}, LoD {lod}".format(
            **primitive.solid["geometry"]
        )
        parts = (primitive.source_crs, solid, PurePath(primitive.raw_file).name)
        return "; ".join(filter(None, parts)) or "-"


@admin.register(Entity)
class EntityAdmin(DataAdmin):
    form = EntityForm
    inlines = (PrimitiveInline,)
    actions = ("derive_adjacency",)
    list_display = ("code", "name", "entity_class", "forms", "status", "layer")
    list_filter = (LayerFilter, ClassFilter, "status")
    search_fields = ("code", "name", "alias", "address")
    search_help_text = _("Any part of an identity code, name, alias or address.")
    ordering = ("id",)
    fieldsets = (
        (
            None,
            {
                "fields": (
                    "dataset",
                    "code",
                    "name",
                    "class_code",
                    "alias",
                    "address",
                    "location_code",
                    "outline",
                )
            },
        ),
        (_("Life span"), {"fields": ("born_at", "ended_at", "status", "loaded_at", "updated_at")}),
        (_("Attributes"), {"fields": ("attributes", "attached")}),
        (_("Relations"), {"fields": ("related",)}),
    )
    readonly_fields = ("layer", "outline", "loaded_at", "updated_at", "related")

    @takes_files("entities.add_entity")
    def add_view(self, *args: Any, **kwargs: Any) -> HttpResponse:
        return super().add_view(*args, **kwargs)

    @takes_files("entities.change_entity")
    def change_view(self, *args: Any, **kwargs: Any) -> HttpResponse:
        return super().change_view(*args, **kwargs)

    def within(self, queryset: QuerySet[Any], dataset_ids: list[int]) -> QuerySet[Any]:
        ranges = (Q(pk__range=id_range(each)) for each in dataset_ids)
        return queryset.filter(reduce(or_, ranges, Q(pk__in=[]))).defer("geometry")

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Any], search_term: str
    ) -> tuple[QuerySet[Any], bool]:
        if not (keywords := search_term.replace("\0", " ").lower().split()[:_MOST_KEYWORDS]):
            return queryset, False
        criteria = Criteria(keywords=keywords, with_deleted=True)
        found = (Match(Properties(Schema(each)), criteria, None) for each in chosen(request))
        query = "entities_entity.id IN (SELECT e.id FROM entities_entity e WHERE {})"
        condition = any_of(sql(query, match.condition) for match in found)
        return queryset.filter(RawSQL(*condition, output_field=BooleanField())), False

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        obj.updated_at = timezone.now()
        if not change:
            obj.pk, obj.loaded_at = editing.next_id(obj.dataset), obj.updated_at
        elif obj.status == ADDED and "status" not in form.changed_data:
            obj.status = UPDATED
        obj.save()

    def save_related(self, request: HttpRequest, form: Any, formsets: Any, change: bool) -> None:
        super().save_related(request, form, formsets, change)
        editing.entity_saved(form.instance, form.initial.get("code", "") * change, form.field_types)
        AuditEntry.record(
            "entity.change" if change else "entity.add", form.instance.code, request.user
        )

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> None:
        entities = list(queryset)
        codes = ", ".join(entity.code for entity in entities)
        editing.delete(entities)
        AuditEntry.record("entity.delete", codes, request.user, count=len(entities))

    def has_relate_permission(self, request: HttpRequest) -> bool:
        return request.user.has_perm("entities.add_relation")

    @admin.action(description=_("Derive adjacency (r108) from geometry"), permissions=["relate"])
    def derive_adjacency(
        self, request: HttpRequest, queryset: QuerySet[Any]
    ) -> HttpResponse | None:
        rows: Iterable[tuple[int, int]] = (
            queryset.order_by("pk").values_list("dataset_id", "pk").prefetch_related(None)
        )
        started = [
            jobs.derive_adjacency(
                Dataset.objects.get(pk=key), map(itemgetter(1), group), request.user
            )
            for key, group in groupby(rows, itemgetter(0))
        ]
        if len(started) == 1:
            return redirect(page_of(started[0]))
        for job in started:
            messages.info(request, format_html('<a href="{}">{}</a>', page_of(job), job))
        return None

    @admin.display(description=_("entity class"), ordering="class_code")
    def entity_class(self, entity: Entity) -> str:
        name = Schema(entity.dataset).class_name(entity.class_code)
        return (
            entity.class_code if name in ("", entity.class_code) else f"{entity.class_code} {name}"
        )

    @admin.display(description=_("Outline"))
    def outline(self, entity: Entity) -> str:
        return sketch.of(shapely.from_wkb(bytes(entity.geometry))) if entity.geometry else "-"

    @admin.display(description=_("Relations"))
    def related(self, entity: Entity) -> str:
        if not entity.pk:
            return "-"
        relations = editing.relations_of(entity.dataset, [entity.code]).order_by("pk")
        cells = (
            (
                end_link(each, each.source),
                page_of(each),
                type_label(each),
                end_link(each, each.target),
            )
            for each in relations[:_LISTED_RELATIONS]
        )
        row = '<tr><td>{}</td><td>→ <a href="{}">{}</a> →</td><td>{}</td></tr>'
        return format_html(
            '<table>{}</table><p><a href="{}?{}">{}</a> · <a href="{}?{}">{}</a></p>',
            format_html_join("", row, cells),
            reverse("admin:entities_relation_changelist"),
            urlencode({"q": entity.code}),
            _("All its relations"),
            reverse("admin:entities_relation_add"),
            urlencode({"dataset": str(entity.dataset_id), "source": entity.code}),
            _("Add a relation"),
        )


register_layer_tool(
    LayerTool(
        "entities",
        _("Search and correct entities"),
        lambda layer: f"{reverse('admin:entities_entity_changelist')}?data={layer.dataset_id}",
        lambda layer: layer.dataset.kind == KIND,
        "entities.view_entity",
    )
)
