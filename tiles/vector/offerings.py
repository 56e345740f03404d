"""Entities as WVTS, WMTS and WMS, and vector MBTiles as WVTS."""

import html
from pathlib import Path
from typing import Any

from django import forms
from django.utils.html import strip_tags
from django.utils.translation import gettext as _

from catalog.addresses import Addresses
from catalog.kinds import Fields, Link, Offering
from catalog.models import Dataset, Layer
from catalog.progress import Progress
from entities import features
from entities.schema import KIND
from tiles.mbtiles.tileset import Tileset
from tiles.offerings import PictureOffering
from tiles.vector import decoding, entity_tiles, reading, stored_tiles
from tiles.vector.entity_pictures import EntityPictures
from tiles.vector.entity_tiles import EntityTiles
from tiles.vector.forms import drawing_fields
from tiles.vector.stored_tiles import StoredTiles


class VectorOffering(Offering):
    service_type = "WVTS"

    def links(self, layer: Layer, addresses: Addresses) -> list[Link]:
        return [
            *super().links(layer, addresses),
            Link("xyz", "XYZ", addresses.layer_url(layer, "tiles/{z}/{x}/{y}.mvt")),
            Link("tilejson", "TileJSON", addresses.layer_url(layer, "tilejson.json")),
            Link("style", _("MapLibre style"), addresses.layer_url(layer, "style.json")),
        ]


class EntityTilesOffering(VectorOffering):
    kind = KIND

    def fits(self, dataset: Dataset) -> bool:
        return dataset.extent is not None

    def style_fields(self, dataset: Dataset) -> Fields:
        names = [(name, name) for name in features.fields(dataset)]
        return drawing_fields(reading.class_names(dataset)) | {
            "attributes": forms.MultipleChoiceField(
                label=_("Attributes in tiles"),
                required=False,
                choices=[(entity_tiles.NO_ATTRIBUTES, _("(none)")), *names],
                widget=forms.CheckboxSelectMultiple,
                help_text=_(
                    "All of them if nothing is ticked. Tiles always carry entityID, entityName "
                    "and classID."
                ),
            ),
            "max_tile_kb": forms.IntegerField(
                label=_("Largest tile (KB)"),
                required=False,
                min_value=16,
                max_value=16_384,
                help_text=_("Before compression; %d if left empty. Fuller tiles are thinned.")
                % entity_tiles.MAX_TILE_KB,
            ),
        }

    def open(self, layer: Layer) -> EntityTiles:
        return EntityTiles(layer)


class EntityPicturesOffering(PictureOffering):
    kind = KIND

    def fits(self, dataset: Dataset) -> bool:
        return dataset.extent is not None

    def style_fields(self, dataset: Dataset) -> Fields:
        return drawing_fields(reading.class_names(dataset))

    def open(self, layer: Layer) -> EntityPictures:
        return EntityPictures(layer)


class StoredTilesOffering(VectorOffering):
    kind = "mbtiles"

    def fits(self, dataset: Dataset) -> bool:
        return bool(dataset.details["format"] == "pbf")

    def option_fields(self, dataset: Dataset) -> Fields:
        return {
            "class_id": forms.CharField(
                label=_("Class code"),
                required=False,
                help_text=_("Requests for this classID are answered with these tiles."),
            )
        }

    def style_fields(self, dataset: Dataset) -> Fields:
        return drawing_fields({each["id"]: "" for each in stored_tiles.listed_layers(dataset)})

    def build(self, dataset: Dataset, folder: Path, progress: Progress) -> dict[str, Any]:
        tileset = Tileset(dataset)
        # Map clients show an attribution as HTML.
        credit = strip_tags(tileset.file.metadata().get("attribution", ""))
        return {
            "vector_layers": decoding.describe_layers(tileset.file, tileset.levels),
            "attribution": html.escape(html.unescape(credit)),
        }

    def open(self, layer: Layer) -> StoredTiles:
        return StoredTiles(layer)
