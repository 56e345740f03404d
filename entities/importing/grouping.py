"""Which files of entities are one dataset, and which are copies or editions of another."""

import os
import re
from collections import defaultdict
from itertools import combinations

from catalog.survey import names, products
from entities.importing.units import Unit

# These were passed over when a folder was published as one layer, and so do not join it unasked.
APART = {".kml": "kml", ".kmz": "kml", ".gml": "gml", ".dxf": "dxf"}
_DATABASES = (".gdb", ".gpkg")
_BY_MERIT = (".gdb", ".gpkg", ".shp", ".geojson", ".json", ".gml", ".kml", ".kmz", ".dxf")
_COPY = re.compile(r"[ _-]*(副本|copy|备份)( ?\(\d+\))?$", re.IGNORECASE)
_MOST_COMPARED = 200

Group = list[Unit]


def twins_among(units: list[Unit]) -> dict[Unit, Unit]:
    """Those that repeat another as a copy or in a lesser format: 道路.kml beside 道路.shp."""
    by_stem = defaultdict(list)
    for unit in units:
        if unit.suffix in _BY_MERIT and unit.format != "cityjson":
            by_stem[unit.path.parent, _COPY.sub("", unit.path.stem)].append(unit)
    twins: dict[Unit, Unit] = {}
    for alike in (each for each in by_stem.values() if len(each) > 1):
        kept: list[Unit] = []
        for unit in sorted(
            alike, key=lambda unit: (len(unit.path.stem), _BY_MERIT.index(unit.suffix))
        ):
            if better := next((each for each in kept if _may_repeat(unit, each)), None):
                twins[unit] = better
            else:
                kept.append(unit)
    return twins


def _may_repeat(unit: Unit, best: Unit) -> bool:
    if unit.pool.is_named(unit.path):
        return False
    return unit.suffix in APART or _first_rows(unit) == _first_rows(best)


def _first_rows(unit: Unit) -> int:
    return sum(len(table.head.rows) for table, _mapping, _purpose in unit.tables or ())


def by_folder(units: list[Unit]) -> list[Group]:
    groups: dict[object, Group] = defaultdict(list)
    editions = defaultdict(set)
    for unit in units:
        editions[unit.path.parent, _timeless(unit.path.name)].add(_years(unit))
    dated = {folder for (folder, _name), years in editions.items() if len(years) > 1}
    for unit in units:
        if unit.suffix in _DATABASES:
            groups[unit.path].append(unit)
        else:
            is_city = unit.format == "cityjson"
            form = names.pattern(unit.path.name) if is_city else APART.get(unit.suffix)
            groups[unit.path.parent, form, unit.path.parent in dated and _years(unit)].append(unit)
    return list(groups.values())


def joined_sheets(groups: list[Group]) -> list[Group]:
    """Siblings with mostly the same tables are sheets, unless they cover the same ground."""
    siblings: dict[object, list[Group]] = defaultdict(list)
    for group in groups:
        first = group[0]
        home = first.name if first.suffix in _DATABASES else os.path.dirname(first.name)
        above = names.pattern(os.path.dirname(home))
        siblings[above, not home, first.suffix in _DATABASES, APART.get(first.suffix)].append(group)
    joined: list[Group] = []
    for near in siblings.values():
        alike: list[tuple[set[str], list[Group]]] = []
        for group in near:
            own = {name for unit in group for name in unit.table_names} if near[1:] else set()
            for tables, members in alike:
                if len(own & tables) > min(len(own), len(tables)) / 2:
                    tables |= own
                    members.append(group)
                    break
            else:
                alike.append((own, [group]))
        joined += [each for _tables, members in alike for each in _side_by_side(members)]
    return joined


def _side_by_side(groups: list[Group]) -> list[Group]:
    if len(groups) == 1:
        return groups
    sheets = {
        products.Sheet(
            group[0].path, _sheet_name(group), products.union([u.box for u in group if u.box])
        ): group
        for group in groups
    }
    for sheet in sheets:
        if box := sheet.box:
            # One point or line has no area by which to tell that it lies on another.
            sheet.box = box[0] - 1e-6, box[1] - 1e-6, box[2] + 1e-6, box[3] + 1e-6
    products.locate(list(sheets))
    return [
        [unit for sheet in product.sheets for unit in sheets[sheet]]
        for product in products.products(list(sheets), may_overlap=False)
    ]


def _sheet_name(group: Group) -> str:
    first = group[0]
    return first.name if first.suffix in _DATABASES else os.path.dirname(first.name)


def _years(unit: Unit) -> frozenset[str]:
    return frozenset(names.years(unit.path.name))


def _timeless(name: str) -> str:
    return re.sub(r"\d+", "#", name.lower())


def rivals(groups: list[Group]) -> set[int]:
    """The ids of the groups that have the same tables as another, and may be on its ground."""
    having = defaultdict(list)
    for group in groups if len(groups) > 1 else ():
        for name in {_timeless(name) for unit in group for name in unit.table_names}:
            having[name].append(group)
    boxes = {id(group): products.union([u.box for u in group if u.box]) for group in groups}
    found: set[int] = set()
    for alike in having.values():
        for pair in combinations(map(id, alike[:_MOST_COMPARED]), 2):
            one, other = (boxes[each] for each in pair)
            if not one or not other or one == other or products.on_same_ground([one], [other]):
                found.update(pair)
    return found
