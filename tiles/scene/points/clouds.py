"""Describe LAS and LAZ files, and read them in chunks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import orjson
from django.utils.translation import gettext as _
from numpy.typing import NDArray

from catalog import storage
from catalog.georeferencing.locating import Locator
from realscene_core import antimeridian, text
from realscene_core import crs as systems
from realscene_core.crs import Bounds, Floats, System
from realscene_core.errors import DataError
from realscene_core.georeference import Georeference, operations
from realscene_core.georeference.definitions import Datum, datum_of
from tiles.scene.points import georeference
from tiles.scene.points.opening import count_unlisted, damaged
from tiles.scene.points.opening import open_las as open_las

INDEX_NAME = "clouds.json"
CHUNK_POINTS = 500_000
NOISE = (7, 18)
"""The classes of low and of high noise."""
_SAMPLE_POINTS, _MOST_MEASURED = 20_000, 2_000_000
_FARTHEST_FROM_THE_GROUND = 15_000
_BOUNDS_SLACK = 0.001
# A box wider than this may be stretched by a few withheld points.
_WIDEST_BELIEVED_METRES, _WIDEST_BELIEVED_DEGREES = 100_000, 1
# What an interrupted copy or a bad sector leaves. It would read as points at the header's offset.
_ZEROED = bytes(4096)


@dataclass
class Cloud:
    """One file."""

    name: str
    file: str
    format: str
    count: int
    crs: str
    states_crs: bool
    """Whether the file itself holds `crs`."""
    bounds: list[float]
    """In `crs`; in degrees if that is earth-centred."""
    extent: list[float]
    height_unit: float
    height_offset: float
    has_colour: bool
    """Whether its points have room for a colour, which may be black throughout."""
    georeference: Georeference | None = None
    states_shift: bool = False
    """Whether the file holds parameters that `crs` is rid of."""
    withheld: int | None = None
    """How many of `count` are left out as withheld; None until all have been read."""
    keeps_withheld: bool = False
    unlisted: int = 0
    """How many of `count` the header does not count."""

    @property
    def shown_count(self) -> int:
        return self.count - (self.withheld or 0)

    @property
    def system(self) -> System:
        """That of `bounds`, and of the chunks' x and y."""
        # Programs hand a chunk's system to PROJ, so it is text wherever that says all.
        is_plain = self.crs.startswith("EPSG:") and self.georeference == Georeference(self.crs)
        is_plain = is_plain and datum_of(self.crs) in (Datum.CGCS2000, Datum.WGS84)
        return self.crs if is_plain else self.georeference or self.crs

    @property
    def outward(self) -> str:
        """The system of its downloads, if its operation is confidential."""
        return self.georeference.outward if self.georeference else ""

    @property
    def is_geocentric(self) -> bool:
        return systems.is_geocentric(self.crs)


class Chunk(NamedTuple):
    x: Floats
    y: Floats
    z: Floats
    """In metres."""
    classes: NDArray[np.uint8]
    crs: System
    """Of x and y."""
    records: Any
    """All that the file holds of these points, as laspy reads it."""

    def only(self, wanted: NDArray[np.bool_]) -> "Chunk":
        x, y, z = (values[wanted] for values in (self.x, self.y, self.z))
        return Chunk(x, y, z, self.classes[wanted], self.crs, self.records[wanted])


class Choices(NamedTuple):
    keeps_withheld: bool = False
    believes_count: bool = False
    """Points beyond the header's count are left out."""


def describe(
    path: Path,
    name: str,
    stated_crs: str = "",
    unit: str = "",
    height_offset: float = 0.0,
    locator: Locator | None = None,
    choices: Choices = Choices(),  # noqa: B008
) -> Cloud | None:
    """None for a file without points, as the edge sheets of a survey may be."""
    with open_las(path) as reader:
        header = reader.header
        unlisted = 0 if choices.believes_count else count_unlisted(path, header)
        header.point_count += unlisted
        if not header.point_count:
            return None
        records = georeference.projection_records(header)
        bounds, withheld = _true_bounds(reader, name, choices.keeps_withheld, bool(unlisted))
    own_crs, notes = georeference.weighed(records, path, bounds)
    locator = locator or Locator.stating(stated_crs)
    locator.evidence += notes
    if unlisted:
        message = _(
            "It holds more points than its header counts, and all are read. To read only those "
            "counted, use --option point_count=header."
        )
        locator.note(message, name)
    crs = locator.crs_of(lambda: own_crs or _crs_of_place(header, name, locator))
    # A file with nothing but withheld points still needs a place.
    keeps = choices.keeps_withheld or withheld == header.point_count
    if systems.is_geocentric(crs):
        bounds = _geocentric_bounds(path, crs, name, unlisted, keeps)
        placed = locator.place(systems.geographic_of(crs), bounds, name)
        crs, height_unit = systems.unbound(crs), 1.0
    else:
        if 180 < bounds.width <= 360 and bounds.east <= 180 and systems.is_geographic(crs):
            bounds = _measured_in_degrees(path, unlisted, keeps)
        placed = locator.place(crs, bounds, name)
        height_unit = georeference.UNITS.get(unit) or georeference.height_unit(records, crs)
        if height_unit != 1 and not unit and not georeference.stated_height_unit(records, crs):
            message = _(
                "It states no unit of heights, so they are taken to be in that of x and y. If they "
                "are metres, use --option height_unit=m."
            )
            locator.note(message, name)
        crs = placed.georeference.crs
    packing = "LAZ" if header.are_points_compressed else "LAS"
    return Cloud(
        name=name,
        file=storage.reference(path),
        format=f"{packing} {header.version}",
        count=int(header.point_count),
        crs=crs,
        states_crs=bool(records) and crs == own_crs and not notes,
        bounds=list(bounds),
        extent=list(placed.extent),
        height_unit=height_unit,
        height_offset=height_offset,
        has_colour="red" in header.point_format.dimension_names,
        georeference=placed.georeference,
        states_shift=crs != own_crs and georeference.has_shift(records),
        withheld=withheld,
        keeps_withheld=choices.keeps_withheld,
        unlisted=unlisted,
    )


def _crs_of_place(header: Any, name: str, locator: Locator) -> str:
    """No other coordinates in China have a z of hundreds of kilometres."""
    middle = (header.mins + header.maxs) / 2
    if not (abs(middle[2]) > 100_000 and _is_on_earth(systems.from_ecef(middle)[2])):
        raise systems.missing(name)
    message = _("It states no coordinate system, and is taken as earth-centred (--crs EPSG:4479).")
    locator.note(message, name)
    return "EPSG:4479"


def _is_on_earth(heights: Floats) -> bool:
    return bool(abs(np.median(heights)) < _FARTHEST_FROM_THE_GROUND)


def _geocentric_bounds(path: Path, crs: str, name: str, unlisted: int, keeps: bool) -> Bounds:
    """The header's box stands askew to the ground, so a small file's points are measured."""
    boxes = []
    with open_las(path, unlisted) as reader:
        header = reader.header
        if header.point_count > _MOST_MEASURED:
            corners = np.meshgrid(*np.linspace(header.mins, header.maxs, 3).T)
            batches: Iterable[Any] = [[axis.ravel() for axis in corners]]
        else:
            batches = ((p.x, p.y, p.z) for p in _wanted(reader, keeps))
        for batch in batches:
            x, y, z = systems.from_geocentric(crs, *map(np.asarray, batch))
            if not _is_on_earth(z):
                message = _("The coordinates of %(name)s are not on the earth in %(crs)s.")
                raise DataError(message % {"name": name, "crs": systems.label(crs)})
            boxes.append(Bounds.around(x, y))
    return antimeridian.union(boxes)


def _measured_in_degrees(path: Path, unlisted: int, keeps: bool) -> Bounds:
    """A header's box cannot tell points on both sides of 180° from points all round the earth."""
    with open_las(path, unlisted) as reader:
        chunks = _wanted(reader, keeps)
        return antimeridian.union(Bounds.around(np.asarray(p.x), np.asarray(p.y)) for p in chunks)


def _wanted(reader: Any, keeps_withheld: bool) -> Iterator[Any]:
    for points in reader.chunk_iterator(CHUNK_POINTS):
        if len(kept := points if keeps_withheld else points[~_is_withheld(points)]):
            yield kept


def _is_withheld(points: Any) -> NDArray[np.bool_]:
    """The flag by which LAS marks a point as deleted."""
    return np.asarray(points.withheld, bool)


def _true_bounds(
    reader: Any, name: str, keeps_withheld: bool, is_stale: bool
) -> tuple[Bounds, int | None]:
    """Those of the points that are shown, and the number of the others if all were read.

    The header's will do, unless the first points or their own size cast doubt on them.
    """
    header = reader.header
    stated = Bounds(*header.mins[:2].tolist(), *header.maxs[:2].tolist())
    first = reader.read_points(_SAMPLE_POINTS)
    if not len(first):
        raise damaged(name, _("its points are missing"))
    box, slack = _box(first.x, first.y), 2 * np.abs(header.scales[:2])
    is_stale |= not (
        (box[:2] >= stated[:2] - slack).all() and (box[2:] <= stated[2:] + slack).all()
    )
    widest = _WIDEST_BELIEVED_DEGREES if np.abs(box).max() <= 360 else _WIDEST_BELIEVED_METRES
    is_wide = max(stated.width, stated.north - stated.south) > widest
    is_small = len(first) == header.point_count
    if not is_stale and (keeps_withheld or not (is_wide or is_small or _is_withheld(first).any())):
        return stated, 0 if keeps_withheld else None
    boxes, withheld = [], 0
    for points in chain([first], reader.chunk_iterator(CHUNK_POINTS)):
        kept = points if keeps_withheld else points[~_is_withheld(points)]
        withheld += len(points) - len(kept)
        boxes += [_box(kept.x, kept.y)] if len(kept) else []
    return reduce(Bounds.union, boxes or [box]) if is_stale or withheld else stated, withheld


def _box(x: Any, y: Any) -> Bounds:
    x, y = np.asarray(x), np.asarray(y)
    return Bounds(float(x.min()), float(y.min()), float(x.max()), float(y.max()))


def read(cloud: Cloud) -> Iterator[Chunk]:
    """All that the file holds. `shown` leaves out what is withheld."""
    done = 0
    with open_las(storage.resolve(cloud.file), cloud.unlisted) as reader:
        for points in reader.chunk_iterator(CHUNK_POINTS):
            done += len(points)
            if _ZEROED in points.array.tobytes():
                raise damaged(cloud.name, _("a part of it is overwritten with zeros"))
            x, y, z = map(np.asarray, (points.x, points.y, points.z))
            if cloud.is_geocentric:
                x, y, z = systems.from_geocentric(cloud.crs, x, y, z)
            z = z * cloud.height_unit + cloud.height_offset
            yield Chunk(x, y, z, np.asarray(points.classification), cloud.system, points)
    if done < cloud.count:
        counts = {"found": done, "count": cloud.count}
        raise damaged(cloud.name, _("%(found)d of %(count)d points") % counts)


def shown(cloud: Cloud) -> Iterator[Chunk]:
    """In chunks that are not empty. At the end, `cloud` has their count and their bounds."""
    boxes, withheld = [], 0
    for chunk in read(cloud):
        if not cloud.keeps_withheld and (is_withheld := _is_withheld(chunk.records)).any():
            chunk, withheld = chunk.only(~is_withheld), withheld + int(is_withheld.sum())
        if len(chunk.x):
            boxes.append(_box(chunk.x, chunk.y))
            yield chunk
    if boxes and cloud.withheld is None:
        _correct_bounds(cloud, reduce(Bounds.union, boxes), bool(withheld))
    cloud.withheld = withheld


def _correct_bounds(cloud: Cloud, box: Bounds, may_shrink: bool) -> None:
    """The header's may count withheld points, or be stale in a way that its first points hide."""
    stated = Bounds(*cloud.bounds)
    if box.width > 180 and systems.is_geographic(systems.base_crs(cloud.system)):
        return
    is_stale = np.abs(np.subtract(stated.union(box), stated)).max() > stated.width * _BOUNDS_SLACK
    if (may_shrink or is_stale) and (
        extent := systems.transform_bounds(cloud.system, systems.CGCS2000, box)
    ):
        cloud.bounds, cloud.extent = list(box), list(extent)


def extent_of(found: Iterable[Cloud]) -> Bounds:
    return antimeridian.union(cloud.extent for cloud in with_points(found))


def with_points(found: Iterable[Cloud]) -> list[Cloud]:
    every = list(found)
    if not (kept := [cloud for cloud in every if cloud.shown_count]):
        message = _(
            "Every point of %s is marked as withheld, which means deleted. To publish them, use "
            "--option withheld=keep."
        )
        raise DataError(message % text.some(cloud.name for cloud in every))
    return kept


def stream(folder: Path) -> Iterator[Chunk]:
    """Every point that is shown of the dataset that was prepared in this folder."""
    for cloud in load(folder):
        yield from shown(cloud)


def save(clouds: list[Cloud], folder: Path) -> None:
    items = [dict(vars(cloud)) for cloud in clouds]
    operations.pack(items)
    (folder / INDEX_NAME).write_bytes(orjson.dumps(items))


def load(folder: Path) -> list[Cloud]:
    items = operations.unpack(orjson.loads((folder / INDEX_NAME).read_bytes()))
    return [Cloud(**item) for item in items]
