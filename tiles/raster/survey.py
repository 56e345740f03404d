"""Find out what imagery files hold, without reading their pixels."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from django.utils.translation import gettext as _
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader
from rasterio.windows import Window

from catalog.kinds import Facts
from catalog.progress import Progress
from catalog.sources import Source, sidecar
from realscene_core import crs
from realscene_core.dictionaries import DOM
from realscene_core.errors import DataError
from tiles.raster import choice, dates, scenes
from tiles.raster.fields import split_tags
from tiles.raster.files import FORMAT_NAMES, open_raster
from tiles.raster.optimise import is_ready
from tiles.raster.scenes import Scene

_WORLD_FILES = {".png": ".pgw", ".jpg": ".jgw", ".jpeg": ".jgw"}
_RGB = ("red", "green", "blue")


class Found(NamedTuple):
    scene: Scene
    nodata: float | None
    """The value that the scene needs, and its file lacks."""
    is_ready: bool


def imagery_files(source: Source) -> list[Path]:
    """A PNG or JPEG counts only with a world file, and not beside sheets, where it is a preview."""
    return source.with_suffix(".tif", ".tiff", ".img", ".jp2") or [
        path
        for path in source.with_suffix(*_WORLD_FILES)
        if sidecar(path, _WORLD_FILES[path.suffix.lower()]) or sidecar(path, ".wld")
    ]


def survey(
    source: Source, stated: dict[str, Any], progress: Progress, most: int | None = None
) -> tuple[Facts, list[Found]]:
    """`stated` holds the user's cleaned options. With `most`, only so many files are opened."""
    stated_crs = crs.resolve(stated["crs"]) if "crs" in stated else ""
    facts, paths = Facts(data_type=DOM), imagery_files(source)
    use_hints = dates.hints_hold(map(source.name_of, paths))
    found: list[Found] = []
    opened = paths[:: -(-len(paths) // (most or len(paths)))]
    for path in opened:
        progress.advance(len(found) / len(opened))
        with open_raster(path) as raster:
            scene = scenes.describe(raster, path, source.name_of(path), stated_crs)
            if not found:
                facts.format, facts.crs = FORMAT_NAMES.get(raster.driver, raster.driver), scene.crs
                facts.details = _layout(raster, scene)
            check_alike(facts.details, _layout(raster, scene), scene)
            tags = raster.tags()
            scene.time = stated.get("time") or dates.detect(tags, scene.name, use_hints)
            scene.tags = stated.get("tags") or split_tags(tags.get("TAGS", tags.get("tags", "")))
            nodata = _collar(raster, scene, stated.get("nodata"), facts)
            found.append(Found(scene, nodata, is_ready(raster, path) and nodata is None))
    facts.warnings = list(dict.fromkeys(facts.warnings))
    summarise(facts, [each.scene for each in found])
    if len(opened) < len(paths):
        counted = _("%(all)d, of which %(some)d were looked at so far")
        facts.summary[0] = (_("Files"), counted % {"all": len(paths), "some": len(opened)})
    return facts, found


def summarise(facts: Facts, members: list[Scene]) -> None:
    """Fill in what depends on which scenes the dataset has, and on their times."""
    first, known = members[0], choice.dates_of(members)
    finest = min(scene.ground_resolution for scene in members)
    facts.extent = scenes.extent_of(members)
    facts.details |= {"scene_count": len(members), "date_count": len(known)}
    facts.summary = [
        (_("Files"), str(len(members))),
        (_("Size"), f"{first.width} × {first.height}"),
        (_("Bands"), f"{first.band_count} × {first.dtype}"),
        (_("Resolution"), f"{finest:.3g} m" if finest < 100 else f"{finest:.0f} m"),
    ]
    if known:
        listed = ", ".join(known) if len(known) <= 6 else f"{known[0]} … {known[-1]} ({len(known)})"
        facts.summary.append((_("Dates"), listed))


def _layout(raster: DatasetReader, scene: Scene) -> dict[str, Any]:
    return {
        "dtype": scene.dtype,
        "band_count": len(scene.colour_bands),
        "bands": _natural_bands(raster, scene),
        "is_palette": raster.colorinterp[0] == ColorInterp.palette,
    }


def _natural_bands(raster: DatasetReader, scene: Scene) -> list[int]:
    described = [(text or "").lower() for text in raster.descriptions]
    for names in (described, [role.name for role in raster.colorinterp]):
        if all(colour in names for colour in _RGB):
            return [names.index(colour) + 1 for colour in _RGB]
    bands = scene.colour_bands
    # A sensor's bands rise in wavelength from blue, whereas an 8-bit orthophoto adds infrared last.
    if len(bands) > (4 if scene.dtype == "uint8" else 3):
        return bands[2::-1]
    return bands[:3] if len(bands) >= 3 else bands[:1]


def check_alike(first: dict[str, Any], layout: dict[str, Any], scene: Scene) -> None:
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
        if not _fits(stated, np.dtype(scene.dtype)):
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


def _fits(value: float, dtype: np.dtype[Any]) -> bool:
    if dtype.kind == "f":
        return abs(value) <= float(np.finfo(dtype).max)
    return value.is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max
