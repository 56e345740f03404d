"""Build a dataset's box and text indexes, keep them current, and ask them for candidates."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from catalog.models import Dataset
from catalog.progress import Progress
from entities import store, words
from entities.database import db
from entities.database.base import Boxes, TextBlock
from entities.database.sql import Sql, joined, sql
from entities.models import DELETED, Entity
from entities.schema import KIND
from realscene_core import antimeridian
from realscene_core.crs import Bounds, Floats

SEARCHED = "e.code || '\n' || e.name || '\n' || e.alias || '\n' || e.address"
# Neighbours share most of their codes and addresses, so the text index takes them together.
_BLOCK = 32
_HIDDEN, _ALWAYS_SHOWN = -1.0, 360.0
_CELL_BITS = 30


def build(dataset_id: int, count: int, progress: Progress) -> None:
    db.analyse()
    db.drop_indexes(dataset_id)
    db.build_box_index(dataset_id, _boxes(dataset_id))
    db.build_text_index(dataset_id, _text_batches(dataset_id, count, progress.part(0.3, 1)))


def rebuild() -> None:
    """Make every dataset's indexes anew from its rows, as after a restore."""
    with db.loading():
        for dataset in Dataset.objects.filter(kind=KIND).exclude(status=Dataset.Status.DRAFT):
            build(dataset.pk, 0, Progress())


def refresh(dataset_id: int, entity_id: int) -> None:
    """Follow the change or removal of one entity."""
    boxed = Entity.objects.filter(pk=entity_id, west__isnull=False)
    row = boxed.values_list("status", *Bounds._fields).first()
    prominence = _HIDDEN if row and row[0] == DELETED else _ALWAYS_SHOWN
    db.put_box(dataset_id, entity_id, Bounds(*row[1:]) if row else None, prominence)
    number = entity_id // _BLOCK
    query = f"SELECT {SEARCHED} FROM entities_entity e WHERE e.id BETWEEN {{}} AND {{}}"
    rows = db.rows(sql(query, number * _BLOCK, (number + 1) * _BLOCK - 1))
    db.put_text(dataset_id, _block(number, [text for (text,) in rows]))


def near(dataset_id: int, bounds: Bounds) -> Sql:
    """A condition that holds at least for the entities whose boxes meet the bounds."""
    return db.with_id_in(sql("SELECT id FROM ({}) AS boxes", boxes_in(dataset_id, bounds)))


def boxes_in(dataset_id: int, bounds: Bounds, prominence: float | None = None) -> Sql:
    """`db.boxes_in` for bounds that may run past 180°."""
    sides = antimeridian.split(bounds) or [bounds]
    queries = (db.boxes_in(dataset_id, Bounds(*map(float, side)), prominence) for side in sides)
    return joined(" UNION ", queries)


def mentioning(dataset_id: int, keywords: list[str], most: float) -> Sql | None:
    """A condition that holds at least for the entities with all these lower-case keywords.

    None where it would leave more than `most`, or for just one or two ASCII characters.
    """
    pieces, grams = words.sought("\n".join(keywords))
    limit = int(most / _BLOCK) + 2
    if not pieces and not grams:
        return None
    blocks = db.rows(sql("{} LIMIT {}", db.blocks_with(dataset_id, pieces, grams), limit))
    if len(blocks) == limit:
        return None
    query = f"SELECT blocks.number * {_BLOCK} + places.number FROM ({{}}) blocks, ({{}}) places"
    numbers = db.listed([number for (number,) in blocks])
    return db.with_id_in(sql(query, numbers, db.listed(list(range(_BLOCK)))))


def _block(number: int, texts: list[str]) -> TextBlock:
    return TextBlock(number, *words.indexed("\n".join(texts).lower()))


def _text_batches(dataset_id: int, count: int, progress: Progress) -> Iterator[list[TextBlock]]:
    held: list[tuple[int, str]] = []
    done = 0
    for rows in store.scan(dataset_id, SEARCHED, 2 * store.BATCH):
        groups = groupby(held + rows, lambda row: row[0] // _BLOCK)
        *whole, (_number, held) = [(number, list(group)) for number, group in groups]
        yield [_block(number, [text for _id, text in group]) for number, group in whole]
        done += len(rows)
        progress.advance(done / max(count, 1))
    if held:
        yield [_block(held[0][0] // _BLOCK, [text for _id, text in held])]


def _boxes(dataset_id: int) -> Boxes:
    """Ordered by steps of prominence and then by place, so that thinning skips whole nodes."""
    groups: dict[str | None, int] = {None: 0}
    parts = [np.empty((0, 6))]
    group = f"CASE WHEN e.status <> '{DELETED}' THEN e.class_code END"
    for rows in store.scan(dataset_id, f"e.west, e.south, e.east, e.north, {group}", 50_000):
        *numbers, names = zip(*rows, strict=True)
        numbers.append(tuple(groups.setdefault(name, len(groups)) for name in names))
        parts.append(np.array(numbers, dtype=float).T)
    table = np.concatenate(parts)
    table = table[~np.isnan(table[:, 1])]
    bounds = table[:, 1:5]
    places = place_codes(bounds)
    sizes = (bounds[:, 2:] - bounds[:, :2]).max(axis=1)
    prominence = np.maximum(sizes, _spacing(places, table[:, 5]))
    prominence[table[:, 5] == groups[None]] = _HIDDEN
    order = np.lexsort((places, np.frexp(prominence)[1] // 2))
    return Boxes(table[order, 0].astype(np.int64), bounds[order], prominence[order])


def place_codes(bounds: Floats) -> NDArray[np.uint64]:
    """The 60-bit Morton code of each box's centre."""
    x = _spread((bounds[:, 0] + bounds[:, 2]) / 720 + 0.5)
    y = _spread(0.25 - (bounds[:, 1] + bounds[:, 3]) / 720)
    return x | y << np.uint64(1)


def _spread(shares: Floats) -> NDArray[np.uint64]:
    """The leading bits of fractions, with a zero between each two."""
    bits = (np.clip(shares, 0, 1 - 1e-12) * (1 << _CELL_BITS)).astype(np.uint64)
    for shift in (16, 8, 4, 2, 1):
        mask = np.uint64((2**64 - 1) // (2**shift + 1))
        bits = (bits | bits << np.uint64(shift)) & mask
    return bits


def _spacing(places: NDArray[np.uint64], groups: Floats) -> Floats:
    """The side in degrees of the largest quadtree cell in which each is the first of its group."""
    order = np.lexsort((places, groups))
    places, groups = places[order], groups[order]
    apart = (places ^ np.roll(places, 1)).astype(float)
    apart[np.diff(groups, prepend=-1) != 0] = 4.0**_CELL_BITS
    sides = np.empty(len(order))
    sides[order] = np.ldexp(360.0, (np.frexp(apart)[1] - 1) // 2 - _CELL_BITS)
    return sides
