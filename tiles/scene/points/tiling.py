"""Build 3D Tiles from point clouds."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from django.utils.translation import gettext as _

from catalog.progress import Progress
from catalog.tally import Tally
from realscene_core.crs import Bounds
from realscene_core.errors import DataError
from realscene_core.georeference.heights import Heights
from tiles.scene.points import clouds, placing
from tiles.scene.points.clouds import NOISE, Chunk, Cloud
from tiles.scene.points.colours import Painter, Sample
from tiles.scene.points.depth import Depth, colour_warnings
from tiles.scene.points.octree import AXES, POINT, STEP_METRES, Octree, Pile, Points
from tiles.scene.writing.frames import Frame
from tiles.scene.writing.glb import Material, Primitive, count_written, write_glb
from tiles.scene.writing.tileset import Tile, write_tileset

MAX_REACH_METRES = 2_000_000
_READING_SHARE = 0.55
_LEVELS_PER_FOLDER = 4
_UNLIT = Material(unlit=True)


def build_tiles(
    files: list[Cloud],
    colour_mode: str,
    folder: Path,
    progress: Progress,
    heights: Heights | None = None,
    drops_noise: bool = False,
    tally: Tally | None = None,
    colour_bits: int | None = None,
    warnings: list[str] | None = None,
) -> Bounds:
    """Write a tileset into `folder`, and return its extent. Guesses are added to `warnings`."""
    frame, tally = Frame(*clouds.extent_of(files).centre), tally or Tally("")
    total = sum(cloud.shown_count for cloud in files)
    pile, sample = Pile(folder), Sample(total)
    ends, depths = [], dict[str, Depth]()
    for cloud in files:
        chunks, depth = clouds.shown(cloud), Depth(colour_bits)
        for points in _points(
            cloud, _quiet(chunks, tally) if drops_noise else chunks, frame, heights, depth
        ):
            depths[cloud.name] = depth
            pile.add(points)
            sample.add(points)
            ends += [[int(end(points[axis])) for axis in AXES] for end in (np.min, np.max)]
            progress.advance(_READING_SHARE * pile.count / total, _("Reading %s") % cloud.name)
        tally.read += cloud.count
        tally.drop(_("withheld"), cloud.withheld or 0)
    if not (total := pile.count):
        name = clouds.with_points(files)[0].name
        message = _("Every point of %s is classed as noise. Publish it without noise=drop.")
        raise DataError(message % name)

    if warnings is not None and not colour_mode:
        warnings += colour_warnings(depths)
    painter = Painter(colour_mode, sample.points())
    writing = progress.part(_READING_SHARE, 1)
    written = 0

    def report() -> None:
        writing.advance(written / total, _("Writing tiles"))

    def write(points: Points, name: str) -> Tile:
        nonlocal written
        written += len(points)
        report()
        return _write_tile(points, painter, folder, name)

    low, high = np.min(ends, axis=0).tolist(), np.max(ends, axis=0).tolist()
    root = Octree(low, high, folder, write, report).build(pile)
    tally.written = sum(
        count_written(folder / tile.content) for tile in root.walk() if tile.content
    )
    return write_tileset(root, folder, frame, "ADD")


def _quiet(chunks: Iterator[Chunk], tally: Tally) -> Iterator[Chunk]:
    for chunk in chunks:
        is_noise = np.isin(chunk.classes, NOISE)
        tally.drop(_("noise"), int(is_noise.sum()))
        if not is_noise.all():
            yield chunk.only(~is_noise)


def _points(
    cloud: Cloud, chunks: Iterator[Chunk], frame: Frame, heights: Heights | None, depth: Depth
) -> Iterator[Points]:
    for chunk in chunks:
        z = chunk.z
        if heights and heights.geoid:
            z = z + placing.lifts(heights, chunk.crs, chunk.x, chunk.y)
        moved = placing.in_frame(frame, chunk.crs, chunk.x, chunk.y, z)
        if not (moved.min() > -MAX_REACH_METRES and moved.max() < MAX_REACH_METRES):
            message = _(
                "%(name)s has points more than %(limit)d km from the centre of the data. Remove "
                "stray points, or publish distant surveys separately."
            )
            raise DataError(message % {"name": cloud.name, "limit": MAX_REACH_METRES // 1000})
        points = np.zeros(len(chunk.x), POINT)
        moved /= STEP_METRES
        for axis, values in zip(AXES, np.rint(moved, out=moved), strict=True):
            points[axis] = values
        points["classification"] = chunk.classes
        points["intensity"] = chunk.records.intensity
        if cloud.has_colour:
            bands = [chunk.records[band] for band in ("red", "green", "blue")]
            for number, band in enumerate(depth.to_bytes(bands)):
                points["colour"][:, number] = band
            # Many programs leave all black.
            points["has_colour"] = depth.brightest > 0
        yield points


def _write_tile(points: Points, painter: Painter, folder: Path, name: str) -> Tile:
    primitive = Primitive(
        np.stack([points[axis] * STEP_METRES for axis in AXES]).T,
        material=_UNLIT,
        colours=painter.paint(points),
        properties={key: points[key] for key in ("classification", "intensity")},
    )
    uri = f"{name[: max(len(name) - _LEVELS_PER_FOLDER, 1)]}/{name}.glb"
    low, high = write_glb(folder / uri, [primitive])
    return Tile(low, high, content=uri)
