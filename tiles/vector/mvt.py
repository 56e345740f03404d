"""Write Mapbox Vector Tiles 2.1, a whole column at a time. A tile is its layers, joined."""

from collections.abc import Mapping, Sequence
from itertools import count
from types import NoneType
from typing import Any

import numpy as np
import orjson
from numpy.typing import ArrayLike, NDArray

from tiles.vector.cutting import EXTENT
from tiles.vector.paths import POINT, SHELL, Paths
from tiles.vector.ragged import Ints, Ragged, run_lengths, side_by_side, starts_of, sums

Columns = Mapping[str, Sequence[Any]]
"""Each property's value for every shape; None where it has none."""

# Protobuf's keys: the field's number times 8, plus its wire type.
_LAYER = 0x1A
_NAME, _FEATURE, _KEY, _VALUE, _EXTENT, _VERSION = 0x0A, 0x12, 0x1A, 0x22, 0x28, 0x78
_ID, _TAGS, _TYPE, _GEOMETRY = 0x08, 0x12, 0x18, 0x22
_STRING, _DOUBLE, _SINT, _BOOL = 0x0A, 0x19, 0x30, 0x38
_MOVE_TO, _LINE_TO, _CLOSE_PATH = 1, 2, 7

_INTEGERS = range(-(2**63), 2**63)


def encode_layer(name: str, paths: Paths, columns: Columns, ids: Ints | None = None) -> bytes:
    """`paths.owners` index `columns` and `ids`. With no paths there is no layer."""
    if not len(paths):
        return b""
    geometry, types, owners = _geometry(paths)
    keys, values, indexes = _dictionary(columns, owners.tolist())
    tag_bytes, geometry_bytes = _packed(_tags(indexes)), _packed(geometry)
    identity = () if ids is None else (_ID, ids[owners])
    features = side_by_side(
        _varints(*identity, _TAGS, tag_bytes.counts),
        tag_bytes,
        _varints(_TYPE, types, _GEOMETRY, geometry_bytes.counts),
        geometry_bytes,
    )
    body = b"".join(
        (
            _fields(_NAME, _utf8([name])),
            _fields(_FEATURE, features),
            _fields(_KEY, _utf8(keys)),
            values,
            _varints(_EXTENT, [EXTENT], _VERSION, 2).values.tobytes(),
        )
    )
    return _varints(_LAYER, [len(body)]).values.tobytes() + body


def _geometry(paths: Paths) -> tuple[Ragged, Ints, Ints]:
    """Each feature's commands, type and owner. A shape gives a feature for each type it holds."""
    types, rings = np.minimum(paths.kinds, SHELL), paths.kinds >= SHELL
    parts = run_lengths(paths.owners * 4 + types)
    first = starts_of(parts)

    drawn = np.ones(len(paths.xy), bool)
    drawn[paths.ends[rings]] = False
    xy, counts = paths.xy.compress(drawn, axis=0).astype(np.int64), paths.counts - rings
    steps = xy.copy()
    steps[1:] -= xy[:-1]
    fresh = starts_of(counts)[first]
    steps[fresh] = xy[fresh]

    # All the points of a feature share one command.
    lines = types != POINT
    moves = lines.astype(np.int64)
    moves[first] = np.where(lines[first], 1, parts)
    sizes = (moves > 0) + 2 * counts + lines + rings
    places = starts_of(sizes)
    commands = np.zeros(sizes.sum(), np.int64)
    commands[places[moves > 0]] = moves[moves > 0] << 3 | _MOVE_TO
    commands[places[lines] + 3] = (counts[lines] - 1) << 3 | _LINE_TO
    commands[(places + sizes - 1)[rings]] = 1 << 3 | _CLOSE_PATH
    commands[commands == 0] = _zigzag(steps.ravel())
    return Ragged(commands, sums(sizes, parts)), types[first], paths.owners[first]


def _dictionary(columns: Columns, rows: list[int]) -> tuple[list[str], bytes, Ints]:
    """The keys, the encoded values, and for each row and key the value's index, or -1."""
    typed = {
        key: found
        for key, column in columns.items()
        if (found := _typed([column[row] for row in rows]))
    }
    tables: dict[type, dict[Any, int]] = {}
    for kind, column in typed.values():
        tables.setdefault(kind, {}).update(dict.fromkeys(column, 0))
    encoded, used = [], 0
    for kind, table in tables.items():
        table.pop(None, None)
        encoded.append(_fields(_VALUE, _values(kind, list(table))))
        tables[kind] = dict(zip(table, count(used)))
        tables[kind][None] = -1
        used += len(table)
    indexes = [
        np.fromiter(map(tables[kind].__getitem__, column), np.int64, len(column))
        for kind, column in typed.values()
    ]
    return list(typed), b"".join(encoded), np.array(indexes, np.int64).reshape(-1, len(rows)).T


def _typed(column: Sequence[Any]) -> tuple[type, Sequence[Any]] | None:
    """The one type that a column is written in; what has none in MVT becomes JSON text."""
    kinds = set(map(type, column)) - {NoneType}
    if kinds == {int}:
        given = [value for value in column if value is not None]
        if min(given) in _INTEGERS and max(given) in _INTEGERS:
            return int, column
    elif kinds in ({str}, {bool}):
        return kinds.pop(), column
    elif kinds <= {int, float}:
        return (float, column) if kinds else None
    return str, [_as_text(value) for value in column]


def _as_text(value: object) -> str | None:
    if value is None or isinstance(value, str):
        return value
    return str(value) if type(value) is int else orjson.dumps(value).decode()


def _values(kind: type, values: list[Any]) -> Ragged:
    if kind is str:
        texts = _utf8(values)
        return side_by_side(_varints(_STRING, texts.counts), texts)
    if kind is float:
        rows = np.empty(len(values), [("key", "u1"), ("number", "<f8")])
        rows["key"], rows["number"] = _DOUBLE, values
        return Ragged(rows.view(np.uint8), np.full(len(values), rows.itemsize))
    numbers = np.array(values, np.int64)
    return _varints(_BOOL, numbers) if kind is bool else _varints(_SINT, _zigzag(numbers))


def _tags(indexes: Ints) -> Ragged:
    pairs = np.empty((*indexes.shape, 2), np.int64)
    pairs[..., 0], pairs[..., 1] = np.arange(indexes.shape[1]), indexes
    given = indexes >= 0
    return Ragged(pairs.reshape(-1, 2).compress(given.ravel(), axis=0).ravel(), 2 * given.sum(1))


def _zigzag(numbers: Ints) -> Ints:
    return (numbers << 1) ^ (numbers >> 63)


def _utf8(texts: Sequence[str]) -> Ragged:
    encoded = list(map(str.encode, texts))
    counts = np.fromiter(map(len, encoded), np.int64, len(encoded))
    return Ragged(np.frombuffer(b"".join(encoded), np.uint8), counts)


def _fields(key: int, contents: Ragged) -> bytes:
    """Each row of bytes as a length-delimited field."""
    return side_by_side(_varints(key, contents.counts), contents).values.tobytes()


def _varints(*columns: ArrayLike) -> Ragged:
    """Rows of bytes, each holding one number of every column."""
    table = np.stack(np.broadcast_arrays(*columns), axis=1)
    return _packed(Ragged(table.ravel(), np.full(len(table), len(columns))))


def _packed(numbers: Ragged) -> Ragged:
    """Rows of numbers as rows of bytes: seven bits to a byte, the lowest first."""
    rest: NDArray[np.uint64] = numbers.values.view(np.uint64)
    sizes, largest = np.ones(len(rest), np.int64), int(rest.max(initial=0))
    for shift in range(7, largest.bit_length(), 7):
        sizes += rest >= 1 << shift
    edges = np.zeros(len(rest) + 1, np.int64)
    np.cumsum(sizes, out=edges[1:])
    encoded, places = np.empty(edges[-1], np.uint8), edges[:-1]
    while len(rest):
        more = rest > 0x7F
        encoded[places] = rest.astype(np.uint8) | more.view(np.uint8) << 7
        longer = np.flatnonzero(more)
        rest, places = rest[longer] >> 7, places[longer] + 1
    last = np.cumsum(numbers.counts)
    return Ragged(encoded, edges[last] - edges[last - numbers.counts])
