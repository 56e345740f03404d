"""The demo's geo-entities and their relations, as a GeoPackage with the standard's columns."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import count, product
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio.raw
import shapely
from shapely.geometry.base import BaseGeometry

from realscene_site.demo import land, town

OPTIONS = {"ground": "whDem"}
CODE_PREFIX = "MA1001NE104J2525034XXXXXXXXXXXXXXXX"
"""That of Annex A's identity codes, so that its examples find something."""
HILL, RIVER, LAKE, STREET, BRIDGE = "110100", "120100", "120200", "220300", "220500"
HOUSE, TOWER, COMPOUND = "230101", "230102", "250100"
_CLASS_NAMES = {
    HILL: "山体",
    RIVER: "河流",
    LAKE: "湖泊",
    STREET: "城市道路",
    BRIDGE: "桥梁",
    HOUSE: "普通房屋",
    TOWER: "高层房屋",
    COMPOUND: "院落",
}
STYLE = {
    "labels": True,
    "symbols": {
        HILL: {"fill": "#8fc07c", "stroke": "#55874a", "size": 5},
        LAKE: {"fill": "#8fd0e0"},
        STREET: {"fill": "#ffd98a", "stroke": "#e9a93a", "width": 2},
        BRIDGE: {"fill": "#e8705a", "stroke": "#b5412c"},
        HOUSE: {"fill": "#eeb08e", "stroke": "#b06c48", "opacity": 1, "width": 0.6, "size": 3},
        TOWER: {"fill": "#8d9ee0", "stroke": "#4c5ea8", "opacity": 1, "width": 0.6, "size": 3},
        COMPOUND: {"fill": "#fbf6ea", "stroke": "#cfc5ae", "opacity": 0.8},
    },
}
_FLOWS_INTO, _CONNECTS, _COMPOSED_OF, _BELONGS_TO = "r101", "r102", "r103", "r104"
_FLOWS_THROUGH, _PASSES, _IS_NEAR, _CROSSES = "r106", "r107", "r109", "r110"
# What a block of each use is called, and what its buildings are for.
_USES = {
    "offices": ("商务中心", "办公"),
    "towers": ("华庭", "住宅"),
    "slabs": ("小区", "住宅"),
    "courts": ("里", "商住"),
    "works": ("产业园", "工业"),
    "school": ("学校", "教育"),
    "park": ("公园", ""),
    "old town": ("古街", ""),
}
_WORDS = ["".join(pair) for pair in product("清云锦望临长永嘉", "江湖山桥安和宁兴川")]
_TOWER_FLOORS = 10
_SURVEYED = "2024-03-24 00:00:00"


@dataclass(eq=False)
class Entity:
    code: str
    class_id: str
    name: str
    shapes: list[BaseGeometry]
    """Its primitives, the main one first."""
    values: dict[str, Any] = field(default_factory=dict)


class Register:
    def __init__(self) -> None:
        self.entities: list[Entity] = []
        self.relations: list[tuple[Entity, str, Entity]] = []
        self._serials: Counter[str] = Counter()

    def add(self, class_id: str, name: str, *shapes: BaseGeometry, **values: Any) -> Entity:
        self._serials[class_id] += 1
        code = f"{CODE_PREFIX}{class_id}{self._serials[class_id]:04}"
        values.setdefault("bornTime", "2015-01-01 00:00:00")
        self.entities.append(entity := Entity(code, class_id, name, list(shapes), values))
        return entity

    def relate(self, source: Entity, relation: str, *targets: Entity) -> None:
        self.relations += [(source, relation, target) for target in targets]


def survey() -> Register:
    register = Register()
    hills = [
        register.add(HILL, name, hill.outline, hill.outline.centroid, alias=alias)
        for name, alias, hill in (
            ("望江山", "Pagoda Hill", land.PAGODA_HILL),
            ("凌云山", "Mast Hill", land.MAST_HILL),
        )
    ]
    river = register.add(RIVER, "清川江", land.river(), land.river_line(), alias="Qingchuan River")
    course = land.brook_line() - land.river()
    brook = register.add(RIVER, "竹溪", course.buffer(11), course, alias="Bamboo Brook")
    lake = register.add(LAKE, "月湖", land.lake(), alias="Moon Lake")
    bridge = register.add(BRIDGE, "清川大桥", town.bridge(), alias="Qingchuan Bridge")
    streets = _add_streets(register)
    compounds = _add_blocks(register, streets)
    register.relate(brook, _FLOWS_INTO, river)
    register.relate(bridge, _CROSSES, river)
    register.relate(bridge, _CONNECTS, *_within(streets, bridge, 15))
    register.relate(river, _FLOWS_THROUGH, *_within(compounds, river, 60))
    for street in _within(streets, brook, 0):
        register.relate(street, _CROSSES, brook)
    for place in (*hills, lake):
        register.relate(place, _IS_NEAR, *_within(compounds, place, 70))
    return register


def _within(others: list[Entity], entity: Entity, metres: float) -> list[Entity]:
    return [other for other in others if other.shapes[0].dwithin(entity.shapes[0], metres)]


def _add_streets(register: Register) -> list[Entity]:
    names = ["滨江大道", *(f"{word}路" for word in _WORDS)]
    return [
        register.add(STREET, name, street.line, width=street.width)
        for name, street in zip(names, town.streets(), strict=False)
    ]


def _add_blocks(register: Register, streets: list[Entity]) -> list[Entity]:
    compounds, numbers = [], count(2, 2)
    # Outwards from the bridge, so that the first codes lie in the middle of town.
    for word, block in zip(_WORDS, sorted(town.blocks(), key=_remoteness), strict=False):
        suffix, usage = _USES[block.use]
        nearest = min(streets, key=lambda street: street.shapes[0].distance(block.plot))
        shared = {"address": f"清川镇{nearest.name}{next(numbers)}号"}
        if block.is_new:
            shared["bornTime"] = "2023-12-01 00:00:00"
        compound = register.add(COMPOUND, word + suffix, block.plot, **shared)
        compounds.append(compound)
        for street in _within(streets, compound, 12):
            register.relate(street, _PASSES, compound)
        for number, (footprint, floors, height) in enumerate(block.buildings, 1):
            building = register.add(
                TOWER if floors >= _TOWER_FLOORS else HOUSE,
                f"{compound.name}{number}号楼",
                footprint,
                height=height,
                floors=floors,
                usage=usage,
                **shared,
            )
            if building.code.endswith("0001"):
                building.shapes.append(footprint.point_on_surface())
            register.relate(building, _BELONGS_TO, compound)
            if block.use in ("school", "works"):
                register.relate(compound, _COMPOSED_OF, building)
    return compounds


def _remoteness(block: town.Block) -> float:
    return float(block.plot.distance(shapely.Point(0, 0)))


def write(folder: Path) -> None:
    path, register = folder / "whEntities.gpkg", survey()
    for layer, letter, dimension in (("面图元", "A", 2), ("线图元", "L", 1), ("点图元", "P", 0)):
        rows, shapes = [], []
        for entity in register.entities:
            for shape in entity.shapes:
                if shapely.get_dimensions(shape) == dimension:
                    rows.append(
                        _row(entity) | {"primitiveType": f"{letter}1", "dateTime": _SURVEYED}
                    )
                    shapes.append(shape)
        _write_table(path, layer, rows, shapely.transform(np.array(shapes), land.to_crs))
    relations = [
        {"sourceID": source.code, "relationType": relation, "targetID": target.code}
        for source, relation, target in register.relations
    ]
    _write_table(path, "relations", relations)
    reserves = [
        {"entityID": hill.code, "保护区名称": f"{hill.name}保护区", "管理单位名称": "清川镇林业站"}
        for hill in register.entities
        if hill.class_id == HILL
    ]
    _write_table(path, "reserves", reserves)


def _row(entity: Entity) -> dict[str, Any]:
    return {
        "entityID": entity.code,
        "entityName": entity.name,
        "classID": entity.class_id,
        "className": _CLASS_NAMES[entity.class_id],
        **entity.values,
    }


def _write_table(
    path: Path, layer: str, rows: list[dict[str, Any]], shapes: np.ndarray | None = None
) -> None:
    examples = {name: value for row in rows for name, value in row.items()}
    columns = [
        np.array([row.get(name, example) for row in rows], object if type(example) is str else None)
        for name, example in examples.items()
    ]
    geometry = {} if shapes is None else {"crs": land.CRS, "geometry_type": "Unknown"}
    pyogrio.raw.write(
        path,
        None if shapes is None else shapely.to_wkb(shapes),
        columns,
        list(examples),
        field_mask=[np.array([name not in row for row in rows]) for name in examples],
        layer=layer,
        driver="GPKG",
        **geometry,
    )
