"""DXF as AutoCAD and CASS write it. Each CAD layer is a table, and GDAL works out the geometry."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyogrio
import shapely
from django.utils.translation import gettext as _
from shapely.geometry.base import BaseGeometry

from entities.importing import arcs, definitions, ogr, rezoning, wkb
from entities.importing.dxf_records import Drawing, Entity
from entities.importing.features import Feature, FeatureTable, Sorter, Spool, joined
from entities.importing.tables import (
    Chunk,
    Table,
    left_out,
    taken_as_degrees,
    unreadable_crs,
    unreadable_geometry,
)
from entities.store import BATCH
from realscene_core import crs as systems
from realscene_core.crs import Bounds

_GDAL_SETTINGS = {
    "DXF_ENCODING": "UTF-8",
    "DXF_MERGE_BLOCK_GEOMETRIES": False,
    "DXF_FEATURE_LIMIT_PER_BLOCK": -1,
    "OGR_ARC_STEPSIZE": arcs.STEP_DEGREES,
}
_TEXT_COLUMNS = {"layer", "cadType", "handle", "block", "text", "name", "cassCode"}
_CHINA = Bounds(73, 3, 136, 54)
_NEAR_ORIGIN, _FAR_FROM_ORIGIN, _FARTHEST = 1e4, 1e6, 1e15
# A block of more pieces than this is part of a map that was pasted, not one thing.
_MOST_JOINED = 50
_CONTOUR_CODES, _CONTOUR_LAYERS = "201", ("DGX", "DSX", "等高线", "等深线", "CONTOUR")


class _Piece(NamedTuple):
    number: int
    layer: str
    text: str
    shape: BaseGeometry | None


class _Layer(FeatureTable):
    is_far_from_origin = False
    """Whether the drawing is, so that what lies there is a legend, a frame or litter."""

    def _chunks(self, size: int, limit: int | None) -> Iterator[Chunk]:
        for chunk in super()._chunks(size, limit):
            if self.is_far_from_origin and chunk.shapes is not None:
                points, owners = shapely.get_coordinates(chunk.shapes, return_index=True)
                for index in set(owners[(abs(points) < _NEAR_ORIGIN).all(axis=1)].tolist()):
                    chunk.faults[index] = _("It lies at the drawing's origin, far from the map.")
                    chunk.shapes[index] = None
            yield chunk


def open_tables(file: Path, encoding: str, spool: Spool, stated_crs: str) -> list[Table]:
    drawing, sorter = Drawing(file, encoding), Sorter(file, "DXF", spool, _Layer)
    crs = stated_crs or definitions.settled(definitions.of_prj(file))
    if crs is None:
        raise unreadable_crs(file.name)
    boxes = []
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "drawing.dxf")
        with copy.open("w", encoding="utf-8") as output:
            drawing.copy(output)
        for feature in _features(drawing, copy):
            sorter.add(feature.attributes["layer"], crs, feature)
            if feature.shape is not None and not feature.shape.is_empty:
                boxes.append(feature.shape.bounds)
    warnings = drawing.warnings + left_out(file.name, drawing.skipped)
    corners = np.reshape(boxes, (-1, 2))
    if boxes and not crs:
        # Any small drawing could be degrees, so only those of China are believed.
        if not ((corners >= _CHINA[:2]) & (corners <= _CHINA[2:])).all():
            raise rezoning.with_suggestion(systems.missing(file.name), corners)
        warnings.append(taken_as_degrees(file.name))
    is_far = bool(boxes) and np.quantile(abs(corners).max(axis=1), 0.9) > _FAR_FROM_ORIGIN
    for table in sorter.tables.values():
        assert isinstance(table, _Layer)
        table.crs, table.is_far_from_origin = crs or systems.CGCS2000, bool(is_far)
    return sorter.finish(_TEXT_COLUMNS, warnings)


def _pieces(drawing: Drawing, copy: Path) -> Iterator[_Piece]:
    pyogrio.set_gdal_config_options(_GDAL_SETTINGS)
    columns = ["EntityHandle", "Layer", "Text"]
    with (
        ogr.reading(drawing.file),
        pyogrio.open_arrow(copy, columns=columns, batch_size=BATCH, use_pyarrow=True) as opened,
    ):
        for batch in opened[1]:
            shapes = wkb.read(batch.column("wkb_geometry").to_pylist())[0]
            points, owners = shapely.get_coordinates(shapes, return_index=True)
            shapes[owners[~(abs(points) < _FARTHEST).all(axis=1)]] = None
            cells = (batch.column(name).to_pylist() for name in columns)
            for handle, layer, text, shape in zip(*cells, shapes, strict=True):
                # GDAL gives a hatch's pattern as its text.
                is_text = text and isinstance(shape, shapely.Point)
                words = drawing.texts[int(text)] if is_text else ""
                yield _Piece(int(handle), layer or "", words, shape)


def _features(drawing: Drawing, copy: Path) -> Iterator[Feature]:
    seen = set()
    pieces = _pieces(drawing, copy) if drawing.entities else ()
    for number, group in groupby(pieces, lambda piece: piece.number):
        drawn = [piece for piece in group if piece.shape is not None]
        for feature in _of_entity(drawing.entities[number - 1], drawn):
            seen.add(number)
            yield feature
    for number, entity in enumerate(drawing.entities, 1):
        if number not in seen:
            fault = unreadable_geometry()
            yield Feature(number, entity.attributes, None, fault)


def _of_entity(entity: Entity, pieces: list[_Piece]) -> Iterator[Feature]:
    """A block's strokes on one layer make one feature, and each of its texts another."""
    groups: dict[tuple[str, int], list[_Piece]] = {}
    sizes = Counter(piece.layer for piece in pieces)
    for index, piece in enumerate(pieces):
        is_alone = sizes[piece.layer] > _MOST_JOINED or piece.text
        groups.setdefault((piece.layer, index if is_alone else -1), []).append(piece)
    for (layer, _index), group in groups.items():
        attributes = entity.attributes | ({"layer": layer} if layer not in ("", "0") else {})
        if text := group[0].text:
            attributes |= {"text": text, "name": attributes.get("name", text)}
        is_contour = attributes.get("cassCode", "").startswith(_CONTOUR_CODES)
        is_contour |= any(word in layer.upper() for word in _CONTOUR_LAYERS)
        shape = joined([_tidied(piece.shape, is_contour) for piece in group])
        if shape is not None and not shapely.get_coordinates(shape, include_z=True)[:, 2].any():
            shape = shapely.force_2d(shape)
        yield Feature(group[0].number, attributes, shape)


def _tidied(shape: BaseGeometry, is_contour: bool) -> BaseGeometry:
    """A closed line bounds an area, unless it is a contour or crosses itself."""
    is_ring = isinstance(shape, shapely.LineString) and shape.is_ring and len(shape.coords) > 3
    return shapely.Polygon(shape.coords) if is_ring and not is_contour else shape
