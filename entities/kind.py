"""Geo-entities as a data kind. Readers and writers are imported only by the jobs that use them."""

from collections.abc import Iterable
from pathlib import Path

from django import forms
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from catalog.georeferencing import heights, rows
from catalog.georeferencing.fields import height_fields, position_fields
from catalog.kinds import DataKind, Extraction, Facts, Fields, Selection, register_kind
from catalog.measures import ENTITIES, Measures
from catalog.models import Dataset
from catalog.options import SourceFileField
from catalog.progress import Progress
from catalog.sources import Source
from catalog.survey.claims import Claim, Pool
from entities import store
from entities.exporting import extraction
from entities.importing import files, roles
from entities.models import MAX_CODE_LENGTH
from entities.schema import KIND
from realscene_core.dictionaries import ENTITY

_RASTERS = (".tif", ".tiff", ".img", ".jp2", ".mbtiles")


class _ColumnField(forms.ChoiceField):
    def valid_value(self, value: str) -> bool:
        """Inspection checks the name, in any case."""
        return True


class Entities(DataKind):
    key = KIND
    formats = gettext_lazy(  # type: ignore[assignment]
        "Shapefile, GeoPackage, FileGDB, GeoJSON, CityJSON, KML, KMZ, GML, DXF, CSV, XLSX, XLS"
    )
    data_types = (ENTITY,)
    priority = 60

    def recognise(self, source: Source, data_type: str) -> bool:
        """A table that lies among rasters or archives is their metadata, unless we are told."""
        formats = set(files.entity_files(source).values())
        if formats == {"sheet"} and not data_type:
            return not source.with_suffix(*_RASTERS, ".zip")
        return bool(formats)

    def claim(self, pool: Pool) -> Iterable[Claim]:
        from entities.importing import claiming

        return claiming.claims(pool)

    def option_fields(self, dataset: Dataset) -> Fields:
        fields: Fields = {
            **position_fields(),
            **height_fields(),
            "encoding": forms.CharField(
                label=_("Text encoding"),
                help_text=_("Only if the text below is garbled: GBK, UTF-8 or Big5."),
                required=False,
            ),
            "angles": forms.ChoiceField(
                label=_("Numbers in columns of degrees"),
                choices=[
                    ("", _("Automatic")),
                    ("decimal", _("Decimal degrees")),
                    ("packed", _("Degrees, minutes and seconds: DD.MMSS or DDDMMSS")),
                ],
                required=False,
            ),
            "zones": forms.ChoiceField(
                label=_("Eastings with another zone's number"),
                choices=[
                    ("", _("Automatic")),
                    ("number", _("Read each in the zone of its number")),
                    ("crs", _("Read all in the stated coordinate system")),
                ],
                required=False,
            ),
            "header_rows": forms.CharField(
                label=_("Rows of the header"),
                help_text=_("Only if a sheet's columns are named wrongly below: 3, or 3-4."),
                required=False,
            ),
            "merged_cells": forms.ChoiceField(
                label=_("A merged cell's value"),
                choices=[
                    ("", _("Goes to every cell that it covers")),
                    ("first", _("Stays in its first cell")),
                ],
                required=False,
            ),
            "decimal_mark": forms.ChoiceField(
                label=_("Decimal mark"),
                choices=[
                    ("", _("Automatic")),
                    ("point", _("Point: 1,234.5")),
                    ("comma", _("Comma: 1.234,5")),
                ],
                required=False,
            ),
            "geodatabase_times": forms.ChoiceField(
                label=_("Times in a FileGDB"),
                choices=[
                    ("", _("Automatic")),
                    ("local", _("On the site's clock")),
                    ("utc", "UTC"),
                ],
                required=False,
            ),
            "text_fields": forms.CharField(
                label=_("Columns to keep as text"),
                help_text=_("Separated by commas. Their cells are not read as numbers or dates."),
                required=False,
            ),
            "class_id": forms.RegexField(
                r"^[^,]*$",
                label=_("Class code"),
                help_text=_("For entities that state none. The default is their table's name."),
                max_length=MAX_CODE_LENGTH,
                required=False,
            ),
            "relations": SourceFileField(
                label=_("Table of relations"),
                help_text=_("CSV or XLSX, with the columns sourceID, targetID and relationType."),
            ),
            "mode": forms.ChoiceField(
                label=_("When replacing a layer's data"),
                choices=[
                    ("replace", _("Replace all entities")),
                    ("merge", _("Merge by identity code, and keep the others")),
                    ("sync", _("Merge by identity code, and mark the others as deleted")),
                ],
                initial="replace",
                required=False,
            ),
        }
        for role, (label, _names) in roles.OFFERED.items():
            fields[roles.OPTION_PREFIX + role] = _column_field(dataset, role, f"{label} ({role})")
        return fields

    def inspect(self, dataset: Dataset) -> Facts:
        from entities.importing import run

        return run.inspect(dataset)

    def prepare(self, dataset: Dataset, progress: Progress) -> Facts:
        from entities.importing import run

        return run.prepare(dataset, progress)

    def merges(self, dataset: Dataset) -> bool:
        return dataset.options.get("mode") in ("merge", "sync")

    def measures(self, dataset: Dataset) -> Measures:
        from entities.importing.tables import HEAD_ROWS

        # Inspection reads only the first rows of a format that does not state its size.
        count, formats = dataset.details["count"], set(dataset.facts.format.split(", "))
        is_head = "deleted" not in dataset.details and count >= HEAD_ROWS
        is_head = is_head and not formats <= {"Shapefile", "GeoPackage", "FileGDB", "CityJSON"}
        is_complete = dataset.options.get("mode") == "sync"
        return Measures(count, ENTITIES, None, is_head, is_head, is_complete)

    def discard(self, dataset: Dataset) -> None:
        store.remove(dataset.pk)

    def check_selection(self, dataset: Dataset, selection: Selection) -> bool:
        return extraction.Order(dataset, selection).is_possible

    def extract(
        self, dataset: Dataset, selection: Selection, folder: Path, progress: Progress
    ) -> Extraction:
        written = extraction.Order(dataset, selection).write(folder, progress)
        written.info |= heights.named(heights.served_datum(dataset))
        return written


def _column_field(dataset: Dataset, role: str, label: str) -> forms.Field:
    if "columns" not in dataset.details:
        return forms.CharField(label=label, required=False)
    columns = [(name, name) for name in dataset.details["columns"]]
    detected = "" if role in roles.chosen(dataset.options) else dataset.details["mapping"].get(role)
    return _ColumnField(
        label=label,
        choices=[("", _("Automatic")), (roles.NOT_USED, _("Not used")), *columns],
        initial=detected,
        required=False,
    )


def _sheets_of(workbook: Path) -> list[Iterable[rows.Row]]:
    from entities.importing import sheets, workbooks

    tables = workbooks.open_tables(workbook, "")
    return [table.lines() for table in tables if isinstance(table, sheets.Sheet)]


def register() -> None:
    rows.workbook_readers.append(_sheets_of)
    register_kind(Entities())
