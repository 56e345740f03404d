from django.contrib import admin
from django.utils.html import format_html, format_html_join
from django.utils.translation import gettext_lazy as _

from tiles.models import CustomGrid


@admin.register(CustomGrid)
class CustomGridAdmin(admin.ModelAdmin):
    list_display = ("name", "title", "crs", "tile_size", "level_count")
    search_fields = ("name", "title", "crs")
    readonly_fields = ("matrices",)

    @admin.display(description=_("levels"))
    def matrices(self, row: CustomGrid) -> str:
        if not row.pk:
            return "-"
        # A form that was refused has left its values in the row.
        grid = CustomGrid.objects.get(pk=row.pk).grid
        headings = (_("Level"), _("Units per pixel"), _("Scale"), _("Columns"), _("Rows"))
        scales = {level: f"1 : {grid.scale_denominator(level):,.2f}" for level in grid.levels}
        lines = (
            (level, grid.resolution(level), scale, *grid.matrix_size(level))
            for level, scale in scales.items()
        )
        return format_html(
            "<table><tr>{}</tr>{}</table>",
            format_html_join("", "<th>{}</th>", ([heading] for heading in headings)),
            format_html_join("", f"<tr>{'<td>{}</td>' * len(headings)}</tr>", lines),
        )
