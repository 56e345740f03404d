"""LAS and LAZ point clouds as a data kind, and as 3D Tiles."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from django import forms
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from catalog import options, storage
from catalog.georeferencing import heights
from catalog.georeferencing.fields import height_fields, position_fields
from catalog.georeferencing.locating import Locator
from catalog.kinds import (
    DataKind,
    Extraction,
    Facts,
    Fields,
    Selection,
    register_kind,
    register_offering,
)
from catalog.measures import POINTS, Measures
from catalog.models import Dataset
from catalog.progress import Progress
from catalog.sources import Source
from catalog.survey.claims import Claim, Pool
from catalog.tally import Tally
from realscene_core import text
from realscene_core.crs import public_crs
from realscene_core.dictionaries import POINT_CLOUD
from realscene_core.errors import DataError
from realscene_core.georeference.heights import ELLIPSOID
from tiles.scene.entity_index import EntityIndexWriter
from tiles.scene.offerings import BuiltTileset
from tiles.scene.points import claiming, clouds
from tiles.scene.points.clip import clip_clouds
from tiles.scene.points.clouds import Choices, Cloud
from tiles.scene.points.tiling import build_tiles

_SUFFIXES = (".las", ".laz")


class PointCloud(DataKind):
    key = "pointcloud"
    formats = "LAS, LAZ"
    data_types = (POINT_CLOUD,)
    priority = 30

    def recognise(self, source: Source, data_type: str) -> bool:
        return bool(source.with_suffix(*_SUFFIXES))

    def claim(self, pool: Pool) -> Iterable[Claim]:
        return claiming.claims(pool)

    def option_fields(self, dataset: Dataset) -> Fields:
        units = [
            ("", gettext_lazy("As the files state")),
            ("m", gettext_lazy("Metre")),
            ("ft", gettext_lazy("Foot")),
            ("us-ft", gettext_lazy("US survey foot")),
        ]
        return {
            **position_fields(),
            **height_fields(),
            "height_unit": forms.ChoiceField(
                label=gettext_lazy("Unit of heights"), required=False, choices=units
            ),
            "height_offset": forms.FloatField(
                label=gettext_lazy("Height offset"),
                required=False,
                min_value=-10_000,
                max_value=10_000,
                help_text=gettext_lazy("Metres to lift the points by, if they float or sink."),
            ),
            "withheld": forms.ChoiceField(
                label=gettext_lazy("Withheld points"),
                required=False,
                choices=[("", gettext_lazy("Leave them out")), ("keep", gettext_lazy("Keep them"))],
            ),
            "point_count": forms.ChoiceField(
                label=gettext_lazy("Points to read"),
                required=False,
                choices=[
                    ("", gettext_lazy("All that the file holds")),
                    ("header", gettext_lazy("As many as its header counts")),
                ],
            ),
        }

    def inspect(self, dataset: Dataset) -> Facts:
        return _survey(dataset, Progress())[0]

    def prepare(self, dataset: Dataset, progress: Progress) -> Facts:
        facts, found = _survey(dataset, progress.part(0, 0.2))
        for number, cloud in enumerate(found):
            progress.advance(0.2 + 0.8 * number / len(found), _("Storing the files"))
            cloud.file = storage.keep(storage.resolve(cloud.file), dataset)
        clouds.save(found, dataset.folder)
        return facts

    def measures(self, dataset: Dataset) -> Measures:
        return Measures(dataset.details["count"], POINTS)

    def check_selection(self, dataset: Dataset, selection: Selection) -> bool:
        selection.params.choice("format", ("laz",), None)
        return True

    def extract(
        self, dataset: Dataset, selection: Selection, folder: Path, progress: Progress
    ) -> Extraction:
        extraction = clip_clouds(clouds.load(dataset.folder), selection.area, folder, progress)
        extraction.info |= heights.named(dataset.facts.height_datum)
        return extraction


def _survey(dataset: Dataset, progress: Progress) -> tuple[Facts, list[Cloud]]:
    fields = PointCloud().option_fields(dataset)
    stated = options.clean(fields, {name: dataset.options.get(name) for name in fields})
    upward = stated.get("height_unit", ""), stated.get("height_offset", 0.0)
    choices = Choices(stated.get("withheld") == "keep", stated.get("point_count") == "header")
    source, locator = dataset.source, Locator.of(dataset)
    paths = source.with_suffix(*_SUFFIXES)
    found, empty = [], []
    for number, path in enumerate(paths):
        progress.advance(number / len(paths))
        name = source.name_of(path)
        if cloud := clouds.describe(path, name, locator.stated, *upward, locator, choices):
            found.append(cloud)
        else:
            empty.append(path.name)
    if not found:
        raise DataError(_("%s holds no points.") % dataset.name)
    first = found[0]
    facts = Facts(
        format=first.format,
        data_type=POINT_CLOUD,
        crs=first.crs if first.is_geocentric else public_crs(first.system),
    )
    _measure(facts, found)
    if any(cloud.is_geocentric for cloud in found):
        facts.height_datum = ELLIPSOID
    locator.complete(facts)
    if empty:
        facts.warnings.append(_("Files without points were left out: %s.") % text.some(empty, 10))
    return facts, found


def _measure(facts: Facts, found: list[Cloud]) -> None:
    """As far as it is known which points are withheld."""
    facts.extent, count = clouds.extent_of(found), sum(cloud.shown_count for cloud in found)
    facts.details["count"] = count
    facts.summary[:3] = [
        (_("Files"), str(len(found))),
        (_("Points"), f"{count:,}"),
        (_("Unit of heights"), f"{found[0].height_unit:.7g} m"),
    ]
    if withheld := sum(cloud.withheld or 0 for cloud in found):
        message = _(
            "%(count)d points of %(names)s are marked as withheld, which means deleted, and are "
            "left out. To publish them, use --option withheld=keep."
        )
        names = text.some(cloud.name for cloud in found if cloud.withheld)
        earlier = facts.details.get("withheld_warning")
        facts.details["withheld_warning"] = warning = message % {"count": withheld, "names": names}
        facts.warnings = [*(each for each in facts.warnings if each != earlier), warning]


def remember(dataset: Dataset, found: list[Cloud]) -> None:
    """Keep what a build has learnt by reading every point, which inspection has no time for."""
    facts = dataset.facts
    _measure(facts, found)
    if dataset.status == Dataset.Status.DRAFT:
        clouds.save(found, dataset.folder)
        dataset.found = facts.to_json()
    elif any(cloud.withheld for cloud in found):
        dataset.touch(facts)


class PointTiles(BuiltTileset):
    kind = PointCloud.key

    def option_fields(self, dataset: Dataset) -> Fields:
        modes = [
            ("", gettext_lazy("Own colours, or else class or height")),
            ("class", gettext_lazy("Point class")),
            ("height", gettext_lazy("Point height")),
            ("intensity", gettext_lazy("Intensity")),
        ]
        label = gettext_lazy("Colour points by")
        noise = [("", gettext_lazy("Keep them")), ("drop", gettext_lazy("Leave them out"))]
        depths = [
            ("", gettext_lazy("As most points suggest")),
            *((n, n) for n in ("8", "12", "16")),
        ]
        return {
            "colour_by": forms.ChoiceField(label=label, required=False, choices=modes),
            "noise": forms.ChoiceField(
                label=gettext_lazy("Points classed as noise"), required=False, choices=noise
            ),
            "colour_bits": forms.ChoiceField(
                label=gettext_lazy("Bits of the points' colours"), required=False, choices=depths
            ),
        }

    def write(
        self, dataset: Dataset, folder: Path, entities: EntityIndexWriter, progress: Progress
    ) -> dict[str, Any]:
        mode, drops_noise = dataset.options.get("colour_by", ""), dataset.options.get("noise")
        found, tally = clouds.load(dataset.folder), Tally(_("points"))
        datum = heights.of(dataset)
        bits, warnings = int(dataset.options.get("colour_bits") or 0), list[str]()
        extent = build_tiles(
            found, mode, folder, progress, datum, drops_noise == "drop", tally, bits, warnings
        )
        remember(dataset, found)
        return {"extent": list(extent), "warnings": warnings + tally.settle(progress)}


def register() -> None:
    register_kind(PointCloud())
    register_offering(PointTiles())
