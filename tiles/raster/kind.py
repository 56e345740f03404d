"""Imagery (DOM and TDOM) as a data kind."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from django import forms
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader
from rasterio.windows import Window

from catalog import options
from catalog.kinds import DataKind, Extraction, Facts, Fields, Selection, register_kind
from catalog.models import Dataset, Layer
from catalog.progress import Progress
from catalog.sources import Source, sidecar
from realscene_core.dictionaries import DOM, TDOM
from realscene_core.errors import DataError
from tiles.offerings import PictureOffering
from tiles.raster import colours, scenes
from tiles.raster.clip import clip_scenes
from tiles.raster.files import FORMAT_NAMES, open_raster
from tiles.raster.imagery import ImagerySource
from tiles.raster.optimise import optimise
from tiles.raster.scenes import Scene

_WORLD_FILES = {".png": ".pgw", ".jpg": ".jgw", ".jpeg": ".jgw"}
_RGB = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)


def imagery_files(source: Source) -> list[Path]:
    """A PNG or JPEG counts only with a world file, and not beside sheets, where it is a preview."""
    return source.with_suffix(".tif", ".tiff", ".img", ".jp2") or [
        path
        for path in source.with_suffix(*_WORLD_FILES)
        if sidecar(path, _WORLD_FILES[path.suffix.lower()]) or sidecar(path, ".wld")
    ]


class Imagery(DataKind):
    key = "imagery"
    formats = "GeoTIFF, ERDAS .img, JPEG 2000, PNG/JPEG + world file"
    data_types = (DOM, TDOM)
    priority = 50

    def recognise(self, source: Source, data_type: str) -> bool:
        return bool(imagery_files(source))

    def option_fields(self, dataset: Dataset) -> Fields:
        return {
            "crs": options.CrsField(),
            "nodata": forms.FloatField(
                label=gettext_lazy("No-data value"),
                required=False,
                help_text=gettext_lazy(
                    "Makes a collar clear: 0 for a black one, 255 for a white one."
                ),
            ),
        }

    def inspect(self, dataset: Dataset) -> Facts:
        return _survey(dataset)[0]

    def prepare(self, dataset: Dataset, progress: Progress) -> Facts:
        facts, found = _survey(dataset)
        served = []
        for number, (scene, nodata) in enumerate(found):
            step = progress.part(number / len(found), (number + 1) / len(found))
            served.append(
                optimise(scene, dataset, dataset.folder / f"scenes/{number}.tif", step, nodata)
            )
            step.advance(1)
        facts.details["statistics"] = colours.measure(served)
        scenes.save(served, dataset.folder)
        return facts

    def extract(
        self, dataset: Dataset, selection: Selection, folder: Path, progress: Progress
    ) -> Extraction:
        return clip_scenes(dataset.folder, selection, folder, progress)


def _survey(dataset: Dataset) -> tuple[Facts, list[tuple[Scene, float | None]]]:
    """The facts, and each scene with the nodata value that it is to be given."""
    source, stated_crs = dataset.source, options.stated_crs(dataset)
    stated = options.clean(
        Imagery().option_fields(dataset), {"nodata": dataset.options.get("nodata")}
    )
    facts = Facts(data_type=DOM)
    found: list[tuple[Scene, float | None]] = []
    for path in imagery_files(source):
        with open_raster(path) as raster:
            scene = scenes.describe(raster, path, source.name_of(path), stated_crs)
            if not found:
                facts.format, facts.crs = FORMAT_NAMES.get(raster.driver, raster.driver), scene.crs
                facts.details = _layout(raster, scene)
            _check_alike(facts.details, _layout(raster, scene), scene)
            found.append((scene, _collar(raster, scene, stated.get("nodata"), facts)))
    first = found[0][0]
    facts.extent = scenes.extent_of(scene for scene, _nodata in found)
    facts.details["scene_count"] = len(found)
    facts.summary = [
        (_("Files"), str(len(found))),
        (_("Size"), f"{first.width} × {first.height}"),
        (_("Bands"), f"{first.band_count} × {first.dtype}"),
        (_("Resolution"), f"{min(scene.ground_resolution for scene, _nodata in found):.3g} m"),
    ]
    facts.warnings = list(dict.fromkeys(facts.warnings))
    return facts, found


def _layout(raster: DatasetReader, scene: Scene) -> dict[str, Any]:
    roles = list(raster.colorinterp)
    plain = [band for band in raster.indexes if band != scene.alpha_band] or [1]
    if all(role in roles for role in _RGB):
        bands = [roles.index(role) + 1 for role in _RGB]
    else:
        bands = plain[:3] if len(plain) >= 3 else plain[:1]
    is_palette = roles[0] == ColorInterp.palette
    return {
        "dtype": scene.dtype,
        "band_count": len(plain),
        "bands": bands,
        "is_palette": is_palette,
    }


def _check_alike(first: dict[str, Any], layout: dict[str, Any], scene: Scene) -> None:
    if any(first[key] != layout[key] for key in ("dtype", "band_count", "is_palette")):
        message = _(
            "%(name)s has %(count)d bands of %(dtype)s, unlike the files before it. The files of "
            "one layer must be alike; publish the others separately."
        )
        raise DataError(
            message % {"name": scene.name, "count": layout["band_count"], "dtype": scene.dtype}
        )


def _collar(
    raster: DatasetReader, scene: Scene, stated: float | None, facts: Facts
) -> float | None:
    """The nodata value that a scene needs and lacks."""
    if stated is not None:
        if (
            np.dtype(scene.dtype).kind != "f"
            and not np.iinfo(scene.dtype).min <= stated <= np.iinfo(scene.dtype).max
        ):
            raise DataError(_("The no-data value does not fit pixels of %s.") % scene.dtype)
        return stated
    if scene.has_mask or scene.alpha_band or facts.details["is_palette"]:
        return None
    if scene.nodata is not None:
        if raster.profile.get("compress") == "jpeg":
            facts.warnings.append(
                _(
                    "JPEG compression with a no-data value leaves a dark fringe. "
                    "A mask or an alpha band avoids it."
                )
            )
        return None
    corners = [
        raster.read(window=Window(col, row, 1, 1))
        for col in (0, scene.width - 1)
        for row in (0, scene.height - 1)
    ]
    if sum(not corner.any() for corner in corners) < 2:
        return None
    if scene.dtype == "uint16":
        facts.warnings.append(
            _("The corners are 0 and no no-data value is set, so 0 is taken as no data.")
        )
        return 0
    facts.warnings.append(
        _("The corners are black. If that is a collar, set the no-data value to 0.")
    )
    return None


class BandsField(forms.CharField):
    def __init__(self, count: int) -> None:
        help_text = gettext_lazy("One band for grey, or three for red, green and blue: 3,2,1.")
        super().__init__(label=gettext_lazy("Bands"), required=False, help_text=help_text)
        self.count = count

    def prepare_value(self, value: Any) -> Any:
        return ",".join(map(str, value)) if isinstance(value, list) else value

    def clean(self, value: Any) -> list[int]:
        parts = re.split(r"[\s,，;]+", super().clean(self.prepare_value(value)))
        if parts == [""]:
            return []
        if len(parts) not in (1, 3) or not set(parts) <= set(map(str, range(1, self.count + 1))):
            raise forms.ValidationError(
                _("Give one or three band numbers from 1 to %d.") % self.count
            )
        return [int(part) for part in parts]


class ImageryPictures(PictureOffering):
    kind = Imagery.key

    def style_fields(self, dataset: Dataset) -> Fields:
        if dataset.details["is_palette"]:
            return {}
        automatic = gettext_lazy("Empty for the dataset's own.")
        return {
            "bands": BandsField(dataset.details["band_count"]),
            "minimum": forms.FloatField(
                label=gettext_lazy("Value shown as black"), required=False, help_text=automatic
            ),
            "maximum": forms.FloatField(
                label=gettext_lazy("Value shown as white"), required=False, help_text=automatic
            ),
        }

    def open(self, layer: Layer) -> ImagerySource:
        return ImagerySource(layer)


def register() -> None:
    register_kind(Imagery())
    ImageryPictures.register()
