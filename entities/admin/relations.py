from typing import Any

from django import forms
from django.contrib import admin, messages
from django.db.models import Q, QuerySet
from django.http import HttpRequest
from django.utils.html import format_html
from django.utils.translation import gettext_lazy as _

from catalog.admin.display import page_of
from entities.admin.base import DataAdmin, DataForm, LayerFilter, served
from entities.models import Entity, Relation
from entities.schema import relation_type
from realscene_core.dictionaries import RELATION_TYPES
from realscene_core.errors import excerpt


def entity_named(dataset_id: int, code: str) -> Entity | None:
    """In the relation's own dataset, or else in another."""
    entities = Entity.objects.only("code", "name").filter(code=code)
    own = entities.filter(dataset_id=dataset_id).first()
    return (
        own or entities.filter(dataset_id__in=list(served().values_list("pk", flat=True))).first()
    )


def end_link(relation: Relation, code: str) -> str:
    entity = entity_named(relation.dataset_id, code)
    return (
        format_html('<a href="{}" title="{}">{}</a>', page_of(entity), code, entity)
        if entity
        else code
    )


def type_label(relation: Relation) -> str:
    label = relation.name or RELATION_TYPES.label(relation.type)
    return label if label == relation.type else f"{relation.type} {label}"


class TypeFilter(admin.SimpleListFilter):
    title = _("relation type")
    parameter_name = "kind"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return [(code, f"{code} {label}") for code, label in RELATION_TYPES.choices()]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        return queryset.filter(type=relation_type(value)) if (value := self.value()) else queryset


class RelationForm(DataForm):
    unique_by = ("target", "source", "type")
    type = forms.CharField(
        label=_("Relation type"), help_text=_("A code from r101 on, or a name such as 相邻关系.")
    )

    def clean_type(self) -> str:
        if code := relation_type(self.cleaned_data["type"]):
            return code
        message = _("%s is not a relation type such as r101 or 汇入关系.")
        raise forms.ValidationError(message % excerpt(self.cleaned_data["type"]))


@admin.register(Relation)
class RelationAdmin(DataAdmin):
    form = RelationForm
    list_display = ("kind", "from_entity", "to_entity", "layer")
    list_filter = (LayerFilter, TypeFilter)
    search_fields = ("source", "target")
    search_help_text = _("The whole identity code or name of an entity at either end.")
    ordering = ("id",)
    fields = ("dataset", "source", "type", "target", "name")
    readonly_fields = ("layer",)

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Any], search_term: str
    ) -> tuple[QuerySet[Any], bool]:
        if not (term := search_term.strip()):
            return queryset, False
        named = Entity.objects.filter(name=term, dataset__in=served())
        codes = [term, *named.values_list("code", flat=True)[:1000]]
        return queryset.filter(Q(source__in=codes) | Q(target__in=codes)), False

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        super().save_model(request, obj, form, change)
        for code in (obj.source, obj.target):
            if not entity_named(obj.dataset_id, code):
                messages.warning(request, _("There is no entity %s.") % excerpt(code))

    @admin.display(description=_("relation type"), ordering="type")
    def kind(self, relation: Relation) -> str:
        return type_label(relation)

    @admin.display(description=_("from entity"))
    def from_entity(self, relation: Relation) -> str:
        return end_link(relation, relation.source)

    @admin.display(description=_("to entity"))
    def to_entity(self, relation: Relation) -> str:
        return end_link(relation, relation.target)
