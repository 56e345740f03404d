"""Write Mapbox Vector Tiles 2.1, a whole column at a time. A tile is its layers, joined."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import chain, count
from operator import itemgetter
from types import NoneType
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from tiles.vector.cutting import EXTENT
from tiles.vector.paths import POINT, SHELL, Paths
from tiles.vector.ragged import Ints, alternating, run_lengths, starts_of, sums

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
    commands, counts, types, owners = _geometry(paths)
    keys, values, indexes = _dictionary(columns, owners.tolist())
    heads, head_counts = _heads(
        None if ids is None else ids[owners], indexes, types, sums(_sizes(commands), counts)
    )
    # Every part of a feature is a varint, so all features are packed at once.
    in_head = alternating(head_counts, counts)
    numbers = np.empty(len(in_head), np.int64)
    numbers[in_head], numbers[~in_head] = heads, commands
    body = (
        _field(_NAME, name.encode()),
        _packed(numbers),
        *(_field(_KEY, key.encode()) for key in keys),
        values,
        *map(_varint, (_EXTENT, EXTENT, _VERSION, 2)),
    )
    return _field(_LAYER, b"".join(body))


def _heads(ids: Ints | None, indexes: Ints, types: Ints, geometry_sizes: Ints) -> tuple[Ints, Ints]:
    """The numbers of each feature up to its geometry's commands, and how many those are."""
    tags = (part for pair in enumerate(indexes) for part in pair)
    identity = (_ID, 0 if ids is None else ids)
    parts = (_FEATURE, 0, *identity, _TAGS, 0, *tags, _TYPE, types, _GEOMETRY, geometry_sizes)
    table = np.empty((len(parts), len(types)), np.int64)
    for row, part in zip(table, parts, strict=True):
        row[:] = part
    given = np.ones(table.shape, bool)
    given[2:4] = ids is not None
    given[6:-4:2] = given[7:-4:2] = indexes >= 0
    table[7:-4:2] *= indexes >= 0
    sizes = _sizes(table) * given
    table[5] = sizes[6:-4].sum(axis=0)
    sizes[5] = _sizes(table[5])
    table[1] = sizes[2:].sum(axis=0, dtype=np.int64) + geometry_sizes
    return table.T[given.T], given.sum(axis=0)


def _geometry(paths: Paths) -> tuple[Ints, Ints, Ints, Ints]:
    """All commands, and for each feature their number, its type and its owner.

    A shape gives a feature for each type that it holds.
    """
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
    return commands, sums(sizes, parts), types[first], paths.owners[first]


def _dictionary(columns: Columns, rows: list[int]) -> tuple[list[str], bytes, Ints]:
    """The keys, the encoded values, and for each key and row the value's index, or -1."""
    by_kind: dict[type, dict[str, Sequence[Any]]] = {}
    # Given a single index, itemgetter would not return a sequence.
    pick = itemgetter(*rows) if len(rows) > 1 else itemgetter(slice(rows[0], rows[0] + 1))
    for key, column in columns.items():
        if typed := _typed(pick(column)):
            by_kind.setdefault(typed[0], {})[key] = typed[1]
    encoded, used = [], 0
    indexes: dict[str, Ints] = {}
    for kind, alike in by_kind.items():
        # Each value notes where it was first seen, and those places are then numbered.
        seen, places = {None: -1}, np.arange(len(alike) * len(rows))
        firsts = map(seen.setdefault, chain(*alike.values()), count())
        first = np.fromiter(firsts, np.int64, len(places))
        numbers = (first == places).cumsum() + (used - 1)
        table = np.where(first < 0, -1, numbers[first]).reshape(len(alike), -1)
        indexes.update(zip(alike, table, strict=True))
        encoded.append(_values(kind, list(seen)[1:]))
        used += len(seen) - 1
    keys = [key for key in columns if key in indexes]
    table = np.array([indexes[key] for key in keys], np.int64).reshape(-1, len(rows))
    return keys, b"".join(encoded), table


def _typed(column: Sequence[Any]) -> tuple[type, Sequence[Any]] | None:
    """The one type that a column is written in; what has none in MVT becomes JSON text."""
    kinds = set(map(type, column)) - {NoneType}
    if kinds == {int}:
        given = set(column) - {None}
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


def _values(kind: type, values: list[Any]) -> bytes:
    if kind is str:
        texts = list(map(str.encode, values))
        parts = texts * 2
        parts[::2], parts[1::2] = map(_text_head, map(len, texts)), texts
        return b"".join(parts)
    if kind is float:
        rows = np.empty(len(values), [("head", "S3"), ("number", "<f8")])
        rows["head"], rows["number"] = bytes((_VALUE, 9, _DOUBLE)), values
        return rows.tobytes()
    numbers, table = np.array(values, np.int64), np.empty((len(values), 4), np.int64)
    table[:, 0] = _VALUE
    table[:, 2], table[:, 3] = (_BOOL, numbers) if kind is bool else (_SINT, _zigzag(numbers))
    table[:, 1] = _sizes(table[:, 3]) + 1
    return _packed(table.ravel())


@lru_cache(maxsize=4096)
def _text_head(length: int) -> bytes:
    inner = _varint(_STRING) + _varint(length)
    return _varint(_VALUE) + _varint(len(inner) + length) + inner


def _zigzag(numbers: Ints) -> Ints:
    return (numbers << 1) ^ (numbers >> 63)


def _field(key: int, content: bytes) -> bytes:
    return b"".join((_varint(key), _varint(len(content)), content))


def _varint(number: int) -> bytes:
    """Seven bits to a byte, the lowest first."""
    if number < 0x80:
        return bytes((number,))
    return bytes((number & 0x7F | 0x80,)) + _varint(number >> 7)


def _sizes(numbers: Ints) -> NDArray[np.uint8]:
    """The length of each as a varint."""
    unsigned, sizes = numbers.view(np.uint64), np.ones(numbers.shape, np.uint8)
    for shift in range(7, int(unsigned.max()).bit_length(), 7):
        sizes += unsigned >= 1 << shift
    return sizes


def _packed(numbers: Ints) -> bytes:
    """`_varint` of each, joined."""
    rest: NDArray[Any] = numbers.view(np.uint64)
    sizes = _sizes(numbers)
    ends = sizes.cumsum(dtype=np.int64)
    encoded, places = np.empty(ends[-1], np.uint8), ends - sizes
    while len(rest):
        encoded[places] = rest.astype(np.uint8) | 0x80
        (longer,) = (rest > 0x7F).nonzero()
        rest, places = rest[longer] >> 7, places[longer] + 1
    encoded[ends - 1] &= 0x7F
    return encoded.tobytes()
