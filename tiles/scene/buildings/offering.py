"""Entities as 3D Tiles: extruded footprints and solids."""

from pathlib import Path
from typing import Any

from django import forms
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from catalog import options
from catalog.kinds import Fields
from catalog.models import Dataset, Layer
from catalog.progress import Progress
from entities import features
from entities.schema import KIND
from realscene_core.errors import DataError
from tiles.scene.buildings.building import Settings, build
from tiles.scene.buildings.heights import FROM_Z, NOT_USED, HeightRule, floors_column
from tiles.scene.entity_index import EntityIndexWriter
from tiles.scene.offerings import BuiltTileset

_FLOOR_HEIGHT = 3.0


def _column_field(name: str, label: Any, columns: list[str], found: str) -> forms.ChoiceField:
    automatic = _("Automatic (%s)") % found if found else _("Automatic")
    choices = [("", automatic), (NOT_USED, _("Not used"))]
    if name == "base_field":
        choices.append((FROM_Z, _("The Z of the footprints")))
    choices += zip(columns, columns, strict=True)
    return forms.ChoiceField(label=label, required=False, choices=choices)


def _metres_field(label: Any, least: float, help_text: Any) -> forms.FloatField:
    return forms.FloatField(
        label=label, required=False, min_value=least, max_value=9000, help_text=help_text
    )


def _found_columns(dataset: Dataset) -> dict[str, str]:
    return {
        "height_field": features.height_field(dataset),
        "floors_field": floors_column(features.fields(dataset)),
        "base_field": "",
    }


def _dems() -> dict[str, Dataset]:
    """Published elevation data by layer name."""
    layers = Layer.objects.filter(dataset__kind="elevation").select_related("dataset")
    return {layer.name: layer.dataset for layer in layers.order_by("name", "updated_at")}


class BuildingTiles(BuiltTileset):
    kind = KIND

    def fits(self, dataset: Dataset) -> bool:
        return bool({"A", "V"} & set(dataset.details.get("forms", "")))

    def is_default(self, dataset: Dataset) -> bool:
        given = options.without_blanks(dataset.options)
        stated = any(given.get(name, NOT_USED) != NOT_USED for name in self.option_fields(dataset))
        return bool(
            "V" in dataset.details["forms"] or stated or any(_found_columns(dataset).values())
        )

    def option_fields(self, dataset: Dataset) -> Fields:
        columns, found = list(features.fields(dataset)), _found_columns(dataset)
        labels = {
            "height_field": gettext_lazy("3D: height in metres"),
            "floors_field": gettext_lazy("3D: number of floors"),
            "base_field": gettext_lazy("3D: height of the base"),
        }
        return {
            **{name: _column_field(name, labels[name], columns, found[name]) for name in labels},
            "floor_height": _metres_field(
                gettext_lazy("3D: height of a floor"),
                0.1,
                gettext_lazy("Metres, for buildings that have floors and no height. Empty for 3."),
            ),
            "default_height": _metres_field(
                gettext_lazy("3D: default height"),
                0.01,
                gettext_lazy("Metres for every area that has no height, whatever its class."),
            ),
            "ground": forms.ChoiceField(
                label=gettext_lazy("3D: stand on this DEM"),
                required=False,
                choices=[("", _("Not used")), *((name, name) for name in _dems())],
            ),
            "base_height": _metres_field(
                gettext_lazy("3D: base height"),
                -9000,
                gettext_lazy("Metres added to every building's base, and to solids."),
            ),
        }

    def write(
        self, dataset: Dataset, folder: Path, entities: EntityIndexWriter, progress: Progress
    ) -> dict[str, Any]:
        fields = self.option_fields(dataset)
        stated = options.clean(fields, {name: dataset.options.get(name) for name in fields})
        columns = {name: stated.get(name, found) for name, found in _found_columns(dataset).items()}
        # A column that the user named goes before one that was only found.
        if stated.get("floors_field", NOT_USED) != NOT_USED and "height_field" not in stated:
            columns["height_field"] = NOT_USED
        if columns["base_field"] == FROM_Z and not dataset.details.get("has_z"):
            raise DataError(_("base_field=@z needs footprints with Z, and these have none."))
        rule = HeightRule(floor_height=stated.get("floor_height", _FLOOR_HEIGHT), **columns)
        ground = _dems()[stated["ground"]] if "ground" in stated else None
        settings = Settings(
            rule, stated.get("default_height"), stated.get("base_height", 0), ground
        )
        extent = build(dataset, settings, folder, entities, progress)
        return {"extent": list(extent), "warnings": settings.warnings}
