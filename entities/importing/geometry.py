"""Bring a chunk's geometry into the form in which it is stored: valid, in CGCS2000 degrees."""

import re
import tempfile
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import shapely
from django.utils.translation import gettext as _
from shapely.geometry.base import BaseGeometry

from entities import solids
from entities.importing import faces, wkb
from entities.importing.coordinates import Notation
from entities.importing.tables import Chunk, Shapes
from realscene_core import antimeridian, seam
from realscene_core import crs as systems
from realscene_core.errors import DataError
from realscene_core.geometry import in_degrees, without_empty_parts

_SRID = re.compile(r"^\s*SRID=\d+;", re.IGNORECASE)
_HEX = re.compile(r"0[01](?:[0-9A-Fa-f]{2}){8,}")
_UNUSUAL = re.compile(r"\s*(?:\w*(?:CURVE|CIRCULAR|SURFACE|COLLECTION)|TRIANGLE|TIN)", re.I)
_ONLY_WKT = re.compile(r"[\w\s(),.+-]+", re.ASCII)
_FAR_FROM_ZERO = 20
_NO_HEIGHT = 1e30
_ROUNDING = 1e-6
_FARTHEST_FROM_THE_GROUND = 15_000


class Placed(NamedTuple):
    shapes: Shapes
    """None where a row has no geometry or a fault."""
    repaired: dict[int, str]
    """What was wrong, by index."""


def has_columns(mapping: Mapping[str, str]) -> bool:
    return "wkt" in mapping or ("x" in mapping and "y" in mapping)


def from_columns(
    chunk: Chunk, mapping: Mapping[str, str], notation: Notation | None = None
) -> Shapes:
    """Shapes from a column of WKT, or else from columns of coordinates. Notes the faults."""
    notation = notation or Notation()
    shapes: Shapes = np.full(len(chunk.rows), None)
    given = np.zeros(len(shapes), bool)
    if has_axes := "x" in mapping and "y" in mapping:
        cells = [chunk.columns[mapping[axis]] for axis in "xyz" if axis in mapping]
        points = notation.values(chunk, mapping)
        given = np.array([pair != (None, None) for pair in zip(*cells[:2], strict=True)], bool)
        _without_zeros(chunk, points, given)
        for width in range(2, len(cells) + 1):
            whole = np.isfinite(points[:, :width]).all(axis=1)
            shapes[whole] = shapely.points(points[whole, :width])
    if "wkt" in mapping:
        texts = [
            (cell and _SRID.sub("", str(cell))) or None for cell in chunk.columns[mapping["wkt"]]
        ]
        written = np.array([text is not None for text in texts], bool)
        read, in_space = _from_texts(texts)
        shapes, given = np.where(shapely.is_missing(read), shapes, read), given | written
        chunk.take_as_faces(shapes, in_space)
    for index in np.flatnonzero(given & shapely.is_missing(shapes)).tolist():
        fault = notation.fault(chunk, mapping, index) if has_axes else ""
        chunk.faults.setdefault(index, fault or _("The coordinates or the WKT cannot be read."))
    return shapes


def _without_zeros(chunk: Chunk, points: systems.Floats, given: Any) -> None:
    """Where the other rows lie far from there, 0, 0 is what a program writes for no place."""
    distances = np.abs(points[:, :2]).sum(axis=1)
    others = distances[distances > 0]
    if len(others) and others.min() > _FAR_FROM_ZERO:
        for index in np.flatnonzero(distances == 0).tolist():
            points[index], given[index] = np.nan, False
            chunk.notes.append((index, _("The coordinates 0, 0 are taken for none.")))


def _from_texts(texts: list[str | None]) -> tuple[Shapes, set[int]]:
    """From WKT, GeoJSON or WKB in hexadecimal. Also the indexes of faces in space."""
    binary = [bytes.fromhex(text) if text and _HEX.fullmatch(text) else None for text in texts]
    if unusual := [at for at, text in enumerate(texts) if text and _UNUSUAL.match(text)]:
        for at, data in zip(unusual, _by_gdal([texts[at] or "" for at in unusual]), strict=True):
            binary[at] = data
    shapes, in_space = wkb.read(binary)
    by_gdal = set(unusual)
    for at, text in enumerate(texts):
        if text and text.startswith("{"):
            shapes[at] = shapely.from_geojson(text, on_invalid="ignore")
        elif text and not binary[at] and at not in by_gdal:
            shapes[at] = shapely.from_wkt(text, on_invalid="fix")
    return shapes, in_space


def _by_gdal(texts: list[str]) -> list[bytes | None]:
    """The WKB of curves and surfaces, whose WKT only GDAL reads."""
    import pyogrio

    cells = (text if _ONLY_WKT.fullmatch(text) else "" for text in texts)
    lines = (f'"{" ".join(cell.split())}",1\n' for cell in cells)
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        file.writelines(["WKT,row\n", *lines])
        file.flush()
        options = {"columns": [], "use_pyarrow": True, "MAX_LINE_SIZE": "-1"}
        with pyogrio.open_arrow(f"CSV:{file.name}", **options) as (_meta, reader):
            return list(reader.read_all().columns[-1].to_pylist())


def is_north_first(points: systems.Floats) -> bool:
    """Whether columns are the other way round, as surveyors write X for north and Y for east."""
    x, y = np.abs(points).T
    is_easting = ((y > 1e5) & (y < 1e6)) | ((y > 13e6) & (y < 46e6))
    votes = ((x <= 90) & (y > 90) & (y <= 180)) | ((x > 1.5e6) & (x < 6.1e6) & is_easting)
    return bool(votes.sum() * 2 > (x + y > 0).sum())


def swapped(shapes: Shapes) -> Shapes:
    def swap(points: systems.Floats) -> systems.Floats:
        points[:, :2] = points[:, 1::-1].copy()
        return points

    turned: Shapes = shapely.transform(shapes, swap, include_z=None)
    return turned


def from_geocentric(chunk: Chunk, shapes: Shapes, crs: str) -> Shapes:
    """As degrees and heights on the datum of `crs`. Notes the rows that are not on the earth."""
    if any(chunk.solids or ()):
        raise DataError(_("Solids cannot be read in an earth-centred system. Project them first."))

    def move(points: systems.Floats) -> systems.Floats:
        return np.column_stack(systems.from_geocentric(crs, *points.T))

    moved: Shapes = shapely.transform(shapely.force_3d(shapes), move, include_z=True)
    points, owners = shapely.get_coordinates(moved, include_z=True, return_index=True)
    for index in np.unique(owners[~(np.abs(points[:, 2]) < _FARTHEST_FROM_THE_GROUND)]).tolist():
        chunk.faults[index] = _("The coordinates lie outside the coordinate system.")
        moved[index] = None
    return moved


def place(chunk: Chunk, shapes: Shapes, crs: systems.System) -> Placed:
    """Transform and repair. Faces that make a volume become one, in `chunk.solids`."""
    shapes = without_empty_parts(shapes)
    shapes[shapely.is_empty(shapes)] = None
    measured = shapely.has_m(shapes)
    shapes[measured] = _without_measures(shapes[measured])
    _drop_false_heights(chunk, shapes)
    _note_strays(chunk, shapes, np.inf, np.inf)
    moved = in_degrees(shapes, crs)
    _note_strays(chunk, moved, 360 + _ROUNDING, 90 + _ROUNDING)
    repaired = {}
    for index in seam.wide(moved) if systems.is_geographic(systems.base_crs(crs)) else ():
        if (short := seam.without_leaps(moved[index])) is not moved[index]:
            moved[index] = short
            repaired[index] = _("an edge was taken across 180°, and not round the world")
    with np.errstate(invalid="ignore"):
        invalid = ~shapely.is_valid(moved) & ~shapely.is_missing(moved)
    stated = {index for index in chunk.faces if moved[index] is not None}
    parted = set()
    for index in sorted({*np.flatnonzero(invalid).tolist(), *stated}):
        is_volume = index in stated or _is_volume(shapes[index])
        if is_volume and (solid := faces.solid_of(shapes[index])):
            chunk.solids = chunk.solids or [None] * len(shapes)
            chunk.solids[index] = solid
            sides = shapely.get_parts(shapely.get_parts(moved[index]))
            moved[index] = solids.flattened(sides)
            if len(solid["geometry"]["boundaries"]) != len(sides):
                parted.add(index)
            continue
        if not (chunk.solids and chunk.solids[index]):
            repaired[index] = shapely.is_valid_reason(moved[index]).partition("[")[0]
        moved[index] = repair(moved[index])
        if moved[index].is_empty:
            moved[index] = None
            chunk.faults[index] = _("The geometry has no length or area.")
    for index, solid in enumerate(chunk.solids or ()):
        if solid and (_place_solid(solid, crs) or index in parted):
            moved[index] = solids.footprint(solid)
    seam.cut_all(moved)
    return Placed(moved, repaired)


def _place_solid(solid: solids.Solid, crs: systems.System) -> bool:
    """Returns whether it lies across 180°. It is not cut: its longitudes then run on."""
    x, y, z = np.array(solid["vertices"]).T
    x, y = systems.transform(crs, systems.CGCS2000, x, y)
    base, crosses = systems.base_crs(crs), False
    if x.min() < 0 or x.max() > 180:
        extent = systems.Bounds.around(x, y).as_extent()
        x, crosses = antimeridian.nearest(x, extent.centre[0]), extent.crosses
    z = z * (1 if systems.is_geographic(base) else systems.metres_per_unit(base))
    solid["vertices"] = np.column_stack([x.round(10), y.round(10), z.round(4)]).tolist()
    return crosses


def repair(shape: BaseGeometry) -> BaseGeometry:
    return shapely.make_valid(shape, method="structure", keep_collapsed=False)


def _without_measures(shapes: Shapes) -> Shapes:
    plain: Shapes = np.where(
        shapely.has_z(shapes),
        shapely.from_wkb(shapely.to_wkb(shapes, output_dimension=3)),
        shapely.force_2d(shapes),
    )
    return plain


def _drop_false_heights(chunk: Chunk, shapes: Shapes) -> None:
    """ArcGIS writes NaN or a huge number for a vertex that has no height."""
    high = np.flatnonzero(shapely.has_z(shapes))
    points, owners = shapely.get_coordinates(shapes[high], include_z=True, return_index=True)
    for index in high[np.unique(owners[~(np.abs(points[:, 2]) < _NO_HEIGHT)])].tolist():
        is_mixed = isinstance(shapes[index], shapely.GeometryCollection)
        parts = shapely.get_parts(shapes[index]) if is_mixed else shapes[[index]]
        heights = (shapely.get_coordinates(part, include_z=True)[:, 2] for part in parts)
        is_false = shapely.has_z(parts) & [not (np.abs(z) < _NO_HEIGHT).all() for z in heights]
        if is_false.any():
            parts[is_false] = shapely.force_2d(parts[is_false])
            shapes[index] = shapely.geometrycollections(parts) if is_mixed else parts[0]
            chunk.faces.discard(index)
            chunk.notes.append(
                (index, _("A vertex has no height, so the shape is kept without any."))
            )


def _note_strays(chunk: Chunk, shapes: Shapes, east: float, north: float) -> None:
    points, owners = shapely.get_coordinates(shapes, return_index=True)
    for index in np.unique(owners[~(np.abs(points) < (east, north)).all(axis=1)]).tolist():
        chunk.faults[index] = _("The coordinates lie outside the coordinate system.")
        shapes[index] = None
        if chunk.solids:
            chunk.solids[index] = None


def _is_volume(shape: BaseGeometry) -> bool:
    """Whether these are polygons of which some stand upright, or that lie over a floor."""
    sides = shapely.get_parts(shapely.get_parts(shape))
    if not shape.has_z or (shapely.get_dimensions(sides) != 2).any():
        return False
    if len(sides := shapely.polygons(shapely.get_rings(sides))) < 4:
        return False
    if not np.ptp(shapely.get_coordinates(shape, include_z=True)[:, 2]) > 0:
        return False
    areas = shapely.area(sides)
    is_upright = (areas <= shapely.length(sides) ** 2 * 1e-4).any()
    return bool(is_upright or areas.sum() > 1.9 * solids.flattened(sides).area)
