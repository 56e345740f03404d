from typing import Any

from django.contrib import admin
from django.contrib.admin.views.main import ChangeList
from django.http import HttpRequest
from django.utils.html import format_html
from django.utils.translation import gettext_lazy as _

from catalog.directory import in_tree_order
from catalog.models import DirectoryNode


class TreeList(ChangeList):
    """Every node under its group, unless a search or a sort order is asked for."""

    def get_results(self, request: HttpRequest) -> None:
        super().get_results(request)
        if self.params.keys() - {"p"}:
            return
        rows = [{"id": n.pk, "parentId": n.parent_id, "node": n} for n in self.queryset]
        ordered = [row["node"] for row in in_tree_order(rows)]
        depths: dict[str | None, int] = {None: -1}
        for node in ordered:
            node.depth = depths[node.pk] = depths[node.parent_id] + 1
        start = (self.page_num - 1) * self.list_per_page if self.multi_page else 0
        self.result_list = ordered[start : start + self.list_per_page]


@admin.register(DirectoryNode)
class DirectoryAdmin(admin.ModelAdmin):
    list_display = ("indented", "code", "layer", "position", "active")
    list_select_related = ("layer",)
    list_per_page = 500
    search_fields = ("name", "code")
    autocomplete_fields = ("layer",)
    fields = ("name", "parent", "layer", "code", "description", "position", "active")

    def get_changelist(self, request: HttpRequest, **kwargs: Any) -> type[ChangeList]:
        return TreeList

    @admin.display(description=_("name"), ordering="name")
    def indented(self, node: DirectoryNode) -> str:
        return format_html(
            '<span class="tree {}" style="--depth: {}">{}</span>',
            "leaf" if node.layer_id else "group",
            getattr(node, "depth", 0),
            node.name,
        )
