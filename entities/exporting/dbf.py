"""Write a Shapefile's attributes. GDAL would round doubles to 15 decimals, and overflow others."""

import struct
from collections.abc import Iterable, Mapping
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
from django.utils.translation import gettext as _

from entities.description import TEXT_BYTES, cut
from realscene_core.errors import DataError

WIDEST_INTEGER = 18
"""GDAL and ArcGIS read a wider field as a double."""
_MOST_BYTES = 0xFFFF


class _Field(NamedTuple):
    kind: bytes
    width: int
    decimals: int = 0


def _field(kind: pa.DataType, longest: int) -> _Field:
    if pa.types.is_integer(kind):
        return _Field(b"N", max(longest, 9 if kind == pa.int32() else WIDEST_INTEGER))
    fixed = {
        pa.float64(): _Field(b"N", 24, 15),
        pa.bool_(): _Field(b"L", 1),
        pa.date32(): _Field(b"D", 8),
    }
    return fixed.get(kind) or _Field(b"C", min(longest, TEXT_BYTES) or 1)


def _cells(field: _Field, values: list[Any]) -> list[bytes]:
    width = field.width
    if field.kind == b"N":
        return [(b"" if v is None else repr(v).encode()).rjust(width) for v in values]
    if field.kind == b"L":
        return [b"?" if v is None else b"T" if v else b"F" for v in values]
    if field.kind == b"D":
        return [(v.isoformat().replace("-", "") if v else "").encode().ljust(8) for v in values]
    cells = [v.encode() if v else b"" for v in values]
    return [(c if len(c) <= width else cut(c.decode()).encode()).ljust(width) for c in cells]


def write(
    path: Path, schema: pa.Schema, longest: Mapping[str, int], batches: Iterable[list[pa.Array]]
) -> None:
    """`longest` is the size in bytes of each text or integer column's longest value."""
    fields = [_field(each.type, longest.get(each.name, 0)) for each in schema]
    sizes = 33 + 32 * len(fields), 1 + sum(field.width for field in fields)
    if max(sizes) > _MOST_BYTES:
        message = _("The entities have more attributes than a Shapefile holds. Ask for GeoPackage.")
        raise DataError(message)
    count, today = 0, date.today()
    with path.open("wb") as stream:
        stream.seek(32)
        for name, field in zip(schema.names, fields, strict=True):
            stream.write(struct.pack("<11sc4xBB14x", name.encode(), *field))
        stream.write(b"\r")
        for arrays in batches:
            columns = [
                _cells(f, array.to_pylist()) for f, array in zip(fields, arrays, strict=True)
            ]
            stream.writelines(b" " + b"".join(row) for row in zip(*columns, strict=True))
            count += len(arrays[0])
        stream.write(b"\x1a")
        stream.seek(0)
        stream.write(
            struct.pack("<4BIHH", 3, today.year - 1900, today.month, today.day, count, *sizes)
        )
