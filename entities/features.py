"""The read API for tiles, meshes and terrain: entities in columnar batches, in CGCS2000 degrees.

Deleted entities are left out. Each entity has a *prominence* in degrees: its longer side, or the
side of the largest quadtree cell in which it is the first of its class. Those of prominence p or
more are everything larger than p, and one entity of each class for every cell of that size.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import orjson
import shapely
from numpy.typing import NDArray

from catalog.models import Dataset
from entities import indexes, store
from entities.database import db
from entities.database.sql import Sql, all_of, any_of, sql
from entities.models import DELETED
from entities.query.criteria import Criteria
from entities.query.matching import Match, query_deadline
from entities.query.terms import Properties
from entities.schema import ClassInfo, Schema, standard_type
from realscene_core import antimeridian
from realscene_core.crs import Bounds
from realscene_core.once import cached_property

_SOLIDS_BATCH = 1000


@dataclass
class Batch:
    """Parallel lists, a row to an index."""

    ids: list[int] = field(default_factory=list)
    """Of the entities. The low 32 bits alone are unique in a dataset."""
    codes: list[str] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    class_codes: list[str] = field(default_factory=list)
    attributes: list[dict[str, Any]] = field(default_factory=list)
    """A null is absent."""
    wkb: list[bytes] = field(default_factory=list)
    """With heights where the source had them. A volume's is its footprint."""

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def geometries(self) -> NDArray[np.object_]:
        shapes: NDArray[np.object_] = shapely.from_wkb(np.array(self.wkb, dtype=object))
        return shapes


@dataclass
class Primitives(Batch):
    types: list[str] = field(default_factory=list)
    solids: list[dict[str, Any] | None] = field(default_factory=list)
    """As `Primitive.solid` holds them."""


def classes(dataset: Dataset) -> list[ClassInfo]:
    """The classes that hold entities."""
    return [each for each in Schema(dataset).classes.values() if each.count]


def fields(dataset: Dataset) -> dict[str, str]:
    """The attributes' B.12 types by name. Inspection already notes them."""
    return {name: standard_type(kind) for name, kind in Schema(dataset).fields.items()}


def height_field(dataset: Dataset) -> str:
    """The attribute that holds heights in metres, or ""."""
    return str(dataset.details.get("height_field", ""))


def in_box(
    dataset: Dataset,
    bounds: Bounds,
    *,
    class_ids: Iterable[str] = (),
    name: str = "",
    min_prominence: float = 0.0,
    limit: int | None = None,
    attributes: bool = True,
) -> Batch:
    """Entities whose boxes meet the bounds, in id order, stopping at any `limit` of them.

    `name` is a part of an entity's name, or the whole of its class's. One that mixes points,
    lines, areas or volumes has a row for each primitive.
    """
    query = _ids_in_box(dataset, bounds, class_ids, name, min_prominence, limit)
    stored = db.json_text("e.attributes") if attributes else "{}"
    columns = "e.id, e.code, e.name, e.class_code, {}, e.geometry, e.forms"
    template = f"SELECT {columns} FROM entities_entity e WHERE {{}} AND e.forms <> '' ORDER BY e.id"
    rows = db.rows(sql(template, stored, db.with_id_in(query)))
    if mixed := [row[0] for row in rows if len(row[6]) > 1]:
        shapes = _primitive_shapes(mixed)
        rows = [(*row[:5], wkb, "") for row in rows for wkb in shapes.get(row[0], row[5:6])]
    if not rows:
        return Batch()
    ids, codes, names, class_codes, texts, wkb, _forms = map(list, zip(*rows, strict=True))
    return Batch(ids, codes, names, class_codes, orjson.loads(f"[{','.join(texts)}]"), wkb)


def count_in_box(
    dataset: Dataset,
    bounds: Bounds,
    *,
    class_ids: Iterable[str] = (),
    name: str = "",
    min_prominence: float = 0.0,
    limit: int | None = None,
) -> int:
    """How many entities `in_box` would find, counting no further than `limit`."""
    query = _ids_in_box(dataset, bounds, class_ids, name, min_prominence, limit)
    return int(db.rows(sql("SELECT count(*) FROM ({}) AS found", query))[0][0])


def extent_of(dataset: Dataset, class_ids: Iterable[str] = (), name: str = "") -> Bounds | None:
    """Of all the entities that `in_box` can find with these arguments; None if there are none."""
    schema, class_ids = Schema(dataset), list(class_ids)
    wanted = schema.with_subclasses(class_ids) if class_ids else set(schema.classes)
    whole = wanted & schema.called(name) if name else wanted
    extents = [schema.classes[code].extent for code in whole]
    if wanted - whole:
        criteria = Criteria(class_ids=class_ids, name=name.lower())
        match = Match(Properties(schema), criteria, query_deadline())
        groups = match.select([Sql(store.SIDE), Sql(store.EDGES)], Sql("GROUP BY 1"))
        extents += store.extents(groups)
    return antimeridian.union(filter(None, extents)) if any(extents) else None


def _ids_in_box(
    dataset: Dataset,
    bounds: Bounds,
    class_ids: Iterable[str],
    name: str,
    prominence: float,
    limit: int | None,
) -> Sql:
    boxes = indexes.boxes_in(dataset.pk, bounds, float(max(prominence, 0)))
    query = sql("SELECT b.id FROM ({}) AS b", boxes)
    conditions = [db.holds(Sql("o.name"), name.lower())] if name else []
    if name and (called := Schema(dataset).called(name)):
        conditions = [any_of([db.among(Sql("o.class_code"), called), *conditions])]
    if class_ids := list(class_ids):
        wanted = Schema(dataset).with_subclasses(class_ids)
        if any(each.code not in wanted for each in classes(dataset)):
            conditions.append(db.among(Sql("o.class_code"), wanted))
    if conditions:
        fits = "{} WHERE (SELECT {} FROM entities_entity o WHERE o.id = b.id)"
        query = sql(fits, query, all_of(conditions))
    return query if limit is None else sql("{} LIMIT {}", query, limit)


def _primitive_shapes(entity_ids: list[int]) -> dict[int, list[bytes]]:
    query = "SELECT entity_id, geometry FROM entities_primitive WHERE {} ORDER BY entity_id, id"
    shapes: dict[int, list[bytes]] = {}
    for entity_id, wkb in db.rows(sql(query, db.among(Sql("entity_id"), entity_ids))):
        if wkb and wkb not in shapes.setdefault(entity_id, []):
            shapes[entity_id].append(wkb)
    return shapes


def stream(dataset: Dataset) -> Iterator[Primitives]:
    """Every primitive that has a geometry. Those of one entity are adjacent and in one batch."""
    size = _SOLIDS_BATCH if "V" in dataset.details.get("forms", "") else store.BATCH
    for records in store.batches(dataset.pk, size):
        living = {record.id: record for record in records if record.status != DELETED}
        parts = [p for group in store.primitives(living).values() for p in group if p.geometry]
        owners = [living[part.entity_id] for part in parts]
        if parts:
            yield Primitives(
                [owner.id for owner in owners],
                [owner.code for owner in owners],
                [owner.name for owner in owners],
                [owner.class_code for owner in owners],
                [o.attributes | (p.attributes or {}) for o, p in zip(owners, parts, strict=True)],
                [part.geometry for part in parts if part.geometry],
                [part.type for part in parts],
                [part.solid for part in parts],
            )
