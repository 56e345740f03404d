"""Find out what imagery files hold, without reading their pixels."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from django.utils.translation import gettext as _
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader
from rasterio.windows import Window

from catalog.georeferencing import parameters
from catalog.georeferencing.locating import Locator
from catalog.kinds import Facts
from catalog.progress import Progress
from catalog.sources import Source
from realscene_core import evidence
from realscene_core.crs import public_crs
from realscene_core.dictionaries import DOM
from realscene_core.errors import DataError
from realscene_core.georeference import describing
from tiles.raster import choice, dates, geopackage, raw, scenes
from tiles.raster.bands import RGB
from tiles.raster.fields import split_tags
from tiles.raster.files import format_of
from tiles.raster.finding import is_text_grid, rasters_in
from tiles.raster.inputs import Input, counted, evenly, inputs_of
from tiles.raster.optimise import is_ready
from tiles.raster.scenes import Scene
from tiles.raster.stacks import Stack, stacks_among


class Found(NamedTuple):
    scene: Scene
    nodata: float | None
    """The value that the scene needs, and its file lacks."""
    is_ready: bool


class Surveyed(Found):
    """With what it was read from. Callers may still unpack it into three."""

    input: Input


def imagery_files(source: Source) -> list[Path]:
    return [path for path in rasters_in(source) if not is_text_grid(path)]


def survey(
    source: Source,
    stated: dict[str, Any],
    progress: Progress,
    most: int | None = None,
    earlier_roles: Sequence[str] = (),
) -> tuple[Facts, list[Surveyed]]:
    """`stated` holds the user's cleaned options. With `most`, only so many scenes are opened.

    `earlier_roles` are the bands of the satellite scenes that these are to join.
    """
    locator = Locator(parameters.of_options(stated))
    facts = Facts(data_type=DOM)
    stacks, paths = stacks_among(source, imagery_files(source), earlier_roles, facts.warnings)
    plain = inputs_of(source, paths, geopackage.PICTURES, stated.get("table", ""), facts.warnings)
    prefer, notes = stated.get("georeferencing", ""), list[evidence.Note]()
    inputs: list[Input] = [replace(each, prefer=prefer) for each in (*stacks, *plain)]
    use_hints = dates.hints_hold(map(_dated_name, inputs))
    found: list[Surveyed] = []
    formats: dict[str, None] = {}
    opened, is_reordered = evenly(inputs, most), False
    for each in opened:
        progress.advance(len(found) / len(opened))
        with each.open(notes) as raster:
            scene = scenes.describe(raster, each.path, each.name, locator=locator)
            layout, tags = _layout(raster, scene), raster.tags()
            if isinstance(each, Stack):
                layout["band_roles"], tags = list(each.roles), {"DATE_ACQUIRED": each.day}
                formats[each.sensor] = None
            else:
                formats[format_of(raster)] = None
            if not found:
                facts.crs, facts.details = public_crs(scene.system), layout
            check_alike(facts.details, layout, scene)
            if layout["bands"] != facts.details["bands"] and not is_reordered:
                is_reordered = True
                message = _(
                    "%s has its colours in other bands than the first file, whose order is used "
                    "for all. If it looks wrong, publish it separately."
                )
                facts.warnings.append(message % scene.name)
            scene.time = stated.get("time") or dates.detect(tags, _dated_name(each), use_hints)
            scene.tags = stated.get("tags") or split_tags(tags.get("TAGS", tags.get("tags", "")))
            nodata = _collar(raster, scene, stated.get("nodata"), facts)
            found.append(Surveyed(scene, nodata, is_ready(raster, each.path) and nodata is None))
            found[-1].input = each
    facts.warnings += evidence.warnings_of(notes, bool(locator.stated))
    locator.complete(facts)
    facts.format, facts.warnings = ", ".join(formats), list(dict.fromkeys(facts.warnings))
    summarise(facts, [each.scene for each in found])
    facts.summary[0] = (_("Files"), counted(len(inputs), len(opened)))
    return facts, found


def _dated_name(each: Input) -> str:
    """With a suffix, since what follows a name's last dot is taken for one."""
    return each.name if each.name.endswith(each.path.name) else f"{each.name}.tif"


def summarise(facts: Facts, members: list[Scene]) -> None:
    """Fill in what depends on which scenes the dataset has, and on their times."""
    first, known = members[0], choice.dates_of(members)
    finest = min(scene.ground_resolution for scene in members)
    facts.extent = scenes.extent_of(members)
    facts.operations = describing.listed(filter(None, (scene.georeference for scene in members)))
    facts.details |= {"scene_count": len(members), "date_count": len(known)}
    facts.summary = [
        (_("Files"), str(len(members))),
        (_("Size"), f"{first.width} × {first.height}"),
        (_("Bands"), f"{first.band_count} × {first.dtype}"),
        (_("Resolution"), f"{finest:.3g} m" if finest < 100 else f"{finest:.0f} m"),
    ]
    if roles := facts.details.get("band_roles"):
        numbered = ", ".join(f"{number} {role}" for number, role in enumerate(roles, 1))
        facts.summary.append((_("Band numbers"), numbered))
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
    for names in (_band_names(raster), [role.name for role in raster.colorinterp]):
        if all(colour in names for colour in RGB):
            return [names.index(colour) + 1 for colour in RGB]
    if by_wavelength := raw.bands_by_wavelength(raster):
        return by_wavelength
    bands = scene.colour_bands
    # A sensor's bands rise in wavelength from blue, whereas an 8-bit orthophoto adds infrared last.
    if len(bands) > (4 if scene.dtype == "uint8" else 3):
        return bands[2::-1]
    return bands[:3] if len(bands) >= 3 else bands[:1]


def _band_names(raster: DatasetReader) -> list[str]:
    try:
        return [(text or "").lower() for text in raster.descriptions]
    except UnicodeDecodeError:
        return []


def check_alike(first: dict[str, Any], layout: dict[str, Any], scene: Scene) -> None:
    if any(first[key] != layout[key] for key in ("dtype", "band_count", "is_palette")):
        message = _(
            "%(name)s has %(count)d bands of %(dtype)s, unlike the files before it. The files of "
            "one layer must be alike; publish the others separately."
        )
        raise DataError(
            message % {"name": scene.name, "count": layout["band_count"], "dtype": scene.dtype}
        )
    roles = [each["band_roles"] for each in (first, layout) if "band_roles" in each]
    if roles and (roles[0] != roles[-1] or first["bands"] != layout["bands"]):
        message = _(
            "%(name)s and the scenes before it do not both have the bands %(bands)s in this order. "
            "Publish it separately."
        )
        raise DataError(message % {"name": scene.name, "bands": ", ".join(roles[0])})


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
