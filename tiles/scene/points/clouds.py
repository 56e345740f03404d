"""Describe LAS and LAZ files, and read them in chunks."""

import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import orjson
from django.utils.translation import gettext as _
from numpy.typing import NDArray

from catalog import storage
from catalog.georeferencing.locating import Locator
from realscene_core import antimeridian
from realscene_core import crs as systems
from realscene_core.crs import Bounds, Floats, System
from realscene_core.errors import DataError
from realscene_core.faults import is_panic
from realscene_core.georeference import Georeference, operations
from realscene_core.georeference.definitions import Datum, datum_of
from tiles.scene.points import georeference, laz

INDEX_NAME = "clouds.json"
CHUNK_POINTS = 500_000
_SAMPLE_POINTS, _MOST_MEASURED = 20_000, 2_000_000
_FARTHEST_FROM_THE_GROUND = 15_000
_HEADER_BYTES, _RECORD_BYTES = 375, 54
_POINT_FORMAT, _COMPRESSED = 104, 0x80
# What an interrupted copy or a bad sector leaves. It would read as points at the header's offset.
_ZEROED = bytes(4096)
_DAMAGE = (ValueError, EOFError, OverflowError, struct.error)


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


@contextmanager
def open_las(path: Path) -> Iterator[Any]:
    import laspy
    import lazrs

    try:
        is_compressed = _checked_header(path)[_POINT_FORMAT] & _COMPRESSED
        backend = laz.backend_for(path) if is_compressed else None
        with laspy.open(path, laz_backend=backend) as reader:
            yield reader
    except (laspy.LaspyException, lazrs.LazrsError, *_DAMAGE) as error:
        raise _damaged(path.name, str(error)) from error
    except BaseException as error:
        if is_panic(error):
            raise _damaged(path.name, str(error)) from None
        raise


def _checked_header(path: Path) -> bytes:
    """laspy believes a header's counts, however long it then reads past the end of the file."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if not header.startswith(b"LASF"):
        raise ValueError(_("it does not begin as a LAS file does"))
    start, records, point_format, point_bytes, count = struct.unpack_from("<IIBHI", header, 96)
    extended_records = 0
    if header[25] >= 4:
        extended_records, count = struct.unpack_from("<IQ", header, 243)
    packed_bytes = 0 if point_format & _COMPRESSED else point_bytes
    least = start + count * packed_bytes + extended_records * _RECORD_BYTES
    if records * _RECORD_BYTES > start or least > path.stat().st_size:
        raise ValueError(_("it is shorter than its header says"))
    return header


def _damaged(name: str, cause: str) -> DataError:
    message = _("%(name)s is damaged or incomplete (%(error)s). Copy or export it again.")
    return DataError(message % {"name": name, "error": cause[:200]})


def describe(
    path: Path,
    name: str,
    stated_crs: str = "",
    unit: str = "",
    height_offset: float = 0.0,
    locator: Locator | None = None,
) -> Cloud | None:
    """None for a file without points, as the edge sheets of a survey may be."""
    with open_las(path) as reader:
        header = reader.header
        if not header.point_count:
            return None
        records = georeference.projection_records(header)
        bounds = _true_bounds(reader, name)
    own_crs, notes = georeference.weighed(records, path, bounds)
    locator = locator or Locator.stating(stated_crs)
    locator.evidence += notes
    crs = locator.crs_of(lambda: own_crs or _crs_of_place(header, name, locator))
    if systems.is_geocentric(crs):
        bounds = _geocentric_bounds(path, crs, name)
        placed = locator.place(systems.geographic_of(crs), bounds, name)
        crs, height_unit = systems.unbound(crs), 1.0
    else:
        if 180 < bounds.width <= 360 and bounds.east <= 180 and systems.is_geographic(crs):
            bounds = _measured_in_degrees(path)
        placed = locator.place(crs, bounds, name)
        height_unit = georeference.UNITS.get(unit) or georeference.height_unit(records, crs)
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


def _geocentric_bounds(path: Path, crs: str, name: str) -> Bounds:
    """The header's box stands askew to the ground, so a small file's points are measured."""
    boxes = []
    with open_las(path) as reader:
        header = reader.header
        if header.point_count > _MOST_MEASURED:
            corners = np.meshgrid(*np.linspace(header.mins, header.maxs, 3).T)
            batches: Iterable[Any] = [[axis.ravel() for axis in corners]]
        else:
            batches = ((p.x, p.y, p.z) for p in reader.chunk_iterator(CHUNK_POINTS))
        for batch in batches:
            x, y, z = systems.from_geocentric(crs, *map(np.asarray, batch))
            if not _is_on_earth(z):
                message = _("The coordinates of %(name)s are not on the earth in %(crs)s.")
                raise DataError(message % {"name": name, "crs": systems.label(crs)})
            boxes.append(Bounds.around(x, y))
    return antimeridian.union(boxes)


def _measured_in_degrees(path: Path) -> Bounds:
    """A header's box cannot tell points on both sides of 180° from points all round the earth."""
    with open_las(path) as reader:
        chunks = reader.chunk_iterator(CHUNK_POINTS)
        return antimeridian.union(Bounds.around(np.asarray(p.x), np.asarray(p.y)) for p in chunks)


def _true_bounds(reader: Any, name: str) -> Bounds:
    """Some programs leave the header's bounds stale or zero; then all points are measured."""
    header = reader.header
    low, high = header.mins[:2], header.maxs[:2]
    first = _box(reader.read_points(_SAMPLE_POINTS), name)
    slack = 2 * np.abs(header.scales[:2])
    if (first[:2] >= low - slack).all() and (first[2:] <= high + slack).all():
        return Bounds(*low.tolist(), *high.tolist())
    for points in reader.chunk_iterator(CHUNK_POINTS):
        first = first.union(_box(points, name))
    return first


def _box(points: Any, name: str) -> Bounds:
    if not len(points):
        raise _damaged(name, _("its points are missing"))
    x, y = np.asarray(points.x), np.asarray(points.y)
    return Bounds(float(x.min()), float(y.min()), float(x.max()), float(y.max()))


def read(cloud: Cloud) -> Iterator[Chunk]:
    done = 0
    with open_las(storage.resolve(cloud.file)) as reader:
        for points in reader.chunk_iterator(CHUNK_POINTS):
            done += len(points)
            if _ZEROED in points.array.tobytes():
                raise _damaged(cloud.name, _("a part of it is overwritten with zeros"))
            x, y, z = map(np.asarray, (points.x, points.y, points.z))
            if cloud.is_geocentric:
                x, y, z = systems.from_geocentric(cloud.crs, x, y, z)
            z = z * cloud.height_unit + cloud.height_offset
            yield Chunk(x, y, z, np.asarray(points.classification), cloud.system, points)
    if done < cloud.count:
        counts = {"found": done, "count": cloud.count}
        raise _damaged(cloud.name, _("%(found)d of %(count)d points") % counts)


def stream(folder: Path) -> Iterator[Chunk]:
    """Every point of the dataset that was prepared in this folder."""
    for cloud in load(folder):
        yield from read(cloud)


def save(clouds: list[Cloud], folder: Path) -> None:
    items = [dict(vars(cloud)) for cloud in clouds]
    operations.pack(items)
    (folder / INDEX_NAME).write_bytes(orjson.dumps(items))


def load(folder: Path) -> list[Cloud]:
    items = operations.unpack(orjson.loads((folder / INDEX_NAME).read_bytes()))
    return [Cloud(**item) for item in items]
