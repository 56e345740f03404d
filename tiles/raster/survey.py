"""Find out what imagery files hold, from their headers and a few of their pixels."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from django.utils.translation import gettext as _

from catalog.georeferencing import parameters
from catalog.georeferencing.locating import Locator
from catalog.kinds import Facts
from catalog.progress import Progress
from catalog.sources import Source
from realscene_core import evidence
from realscene_core.crs import public_crs
from realscene_core.dictionaries import DOM
from realscene_core.georeference import describing
from tiles.raster import choice, dates, geopackage, layouts, scenes
from tiles.raster.examining import Examiner, Sheet, Treatment, fill_warning
from tiles.raster.fields import split_tags
from tiles.raster.files import format_of
from tiles.raster.finding import is_text_grid, rasters_in
from tiles.raster.inputs import Input, counted, evenly, inputs_of
from tiles.raster.layouts import check_alike as check_alike
from tiles.raster.optimise import is_ready
from tiles.raster.scenes import Scene
from tiles.raster.stacks import Stack, stacks_among

_FILES_SAMPLED = 12


class Found(NamedTuple):
    scene: Scene
    nodata: float | None
    """The value that the scene needs, and its file lacks."""
    is_ready: bool


class Surveyed(Found):
    """With what it was read from. Callers may still unpack it into three."""

    input: Input
    treatment: Treatment


def imagery_files(source: Source) -> list[Path]:
    return [path for path in rasters_in(source) if not is_text_grid(path)]


def survey(
    source: Source,
    stated: dict[str, Any],
    progress: Progress,
    most: int | None = None,
    earlier: dict[str, Any] | None = None,
) -> tuple[Facts, list[Surveyed]]:
    """`stated` holds the user's cleaned options. With `most`, only so many scenes are opened.

    `earlier` are the details of the dataset that these scenes are to join.
    """
    locator, earlier = Locator(parameters.of_options(stated)), earlier or {}
    facts, roles = Facts(data_type=DOM), earlier.get("band_roles", ())
    stacks, paths = stacks_among(source, imagery_files(source), roles, facts.warnings)
    plain = inputs_of(source, paths, geopackage.PICTURES, stated.get("table", ""), facts.warnings)
    prefer, notes = stated.get("georeferencing", ""), list[evidence.Note]()
    inputs: list[Input] = [replace(each, prefer=prefer) for each in (*stacks, *plain)]
    use_hints = dates.hints_hold(map(_dated_name, inputs))
    examiner, bands = Examiner(stated, notes, is_thorough=most is None), list[layouts.Bands]()
    formats: dict[str, None] = {}
    opened, are_ready = evenly(inputs, most), []
    # Of many files, inspection reads the pixels of a few of each pixel type.
    sampled, types = set(evenly(opened, most and _FILES_SAMPLED)), set[str]()
    for each in opened:
        progress.advance(len(bands) / len(opened))
        with each.open(notes) as raster:
            scene = scenes.describe(raster, each.path, each.name, locator=locator)
            are_ready.append(is_ready(raster, each.path))
            bands.append(layouts.Bands.of(raster, each.roles if isinstance(each, Stack) else ()))
            tags = {"DATE_ACQUIRED": each.day} if isinstance(each, Stack) else raster.tags()
            formats[each.sensor if isinstance(each, Stack) else format_of(raster)] = None
            scene.time = stated.get("time") or dates.detect(tags, _dated_name(each), use_hints)
            scene.tags = stated.get("tags") or split_tags(tags.get("TAGS", tags.get("tags", "")))
            closely = (each in sampled or scene.dtype not in types) and not isinstance(each, Stack)
            examiner.look(raster, scene, each.path, closely)
            types.add(scene.dtype)
    facts.details = layouts.settle(examiner, bands, earlier, facts.warnings)
    found = list(map(_surveyed, examiner.sheets, opened, are_ready))
    facts.crs = public_crs(found[0].scene.system)
    facts.warnings += fill_warning([(each.scene, each.treatment) for each in found], False)
    facts.warnings += evidence.warnings_of(notes, bool(locator.stated))
    locator.complete(facts)
    facts.format, facts.warnings = ", ".join(formats), list(dict.fromkeys(facts.warnings))
    summarise(facts, [each.scene for each in found])
    facts.summary[0] = (_("Files"), counted(len(inputs), len(opened)))
    return facts, found


def _surveyed(sheet: Sheet, source: Input, is_file_ready: bool) -> Surveyed:
    treatment = sheet.treatment
    lacking = treatment.cleared[0] if treatment.is_amended and treatment.cleared else None
    found = Surveyed(sheet.scene, lacking, is_file_ready and not treatment.is_amended)
    found.input, found.treatment = source, treatment
    return found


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
