"""Find the datasets of entities in a selection.

The loose files of a folder are one dataset, and each database or drawing is one. Sheets that have
the same tables join, and so does all that a table of relations or properties ties together.
"""

import os
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from django.utils.translation import gettext as _

from catalog.survey import names, products
from catalog.survey.claims import Claim, Pool
from entities.importing import index_sheets
from entities.importing.plan import Purpose
from entities.importing.units import Unit, units_in
from realscene_core.dictionaries import ENTITY

# These were passed over when a folder was published as one layer, and so do not join it unasked.
_APART = {".kml": "kml", ".kmz": "kml", ".gml": "gml", ".dxf": "dxf"}
_DATABASES = (".gdb", ".gpkg")
_BY_MERIT = (".gdb", ".gpkg", ".shp", ".geojson", ".json", ".gml", ".kml", ".kmz", ".dxf")
_MOST_SAMPLED = 60

Group = list[Unit]


def claims(pool: Pool) -> Iterator[Claim]:
    units = units_in(pool)
    if len(units) == 1 and not pool.claims and len(units[0].files) == len(pool.files):
        yield Claim(units[0].files, ENTITY, [units[0].path], family="")
        return
    units = _without_indexes(pool, units)
    spatial = [unit for unit in units if unit.is_spatial]
    twins = _twins(spatial)
    groups = _joined_sheets(_by_folder([unit for unit in spatial if unit not in twins]))
    shared = _attach_tables(pool, groups, [unit for unit in units if not unit.is_spatial])
    made = {id(group): _claim(pool, group, shared) for group in groups}
    owners = {unit: made[id(group)] for group in groups for unit in group}
    found = sorted(made.values(), key=lambda claim: claim.family != "")
    for group in _by_folder(list(twins)):
        found.append(claim := _claim(pool, group, []))
        claim.repeats = owners[twins[group[0]]]
    yield from found


def _without_indexes(pool: Pool, units: list[Unit]) -> list[Unit]:
    sheets, kept = index_sheets.sheet_names(pool) if units else set(), []
    for unit in units:
        if index_sheets.is_index(unit, sheets):
            reason = _("It is the index of the sheets. Select it by itself to publish it.")
            pool.set_aside(unit.files, reason)
        else:
            kept.append(unit)
    return kept


def _twins(units: list[Unit]) -> dict[Unit, Unit]:
    """Those that only repeat another in a lesser format, as 道路.kml beside 道路.shp."""
    by_stem = defaultdict(list)
    for unit in units:
        if unit.suffix in _BY_MERIT and unit.format != "cityjson":
            by_stem[unit.path.with_suffix("")].append(unit)
    twins: dict[Unit, Unit] = {}
    for alike in (each for each in by_stem.values() if len(each) > 1):
        best, *others = sorted(alike, key=lambda unit: _BY_MERIT.index(unit.suffix))
        twins |= {unit: best for unit in others if _may_repeat(unit, best)}
    return twins


def _may_repeat(unit: Unit, best: Unit) -> bool:
    if unit.pool.is_named(unit.path):
        return False
    return unit.suffix in _APART or _first_rows(unit) == _first_rows(best)


def _first_rows(unit: Unit) -> int:
    return sum(len(table.head.rows) for table, _mapping, _purpose in unit.tables or ())


def _by_folder(units: list[Unit]) -> list[Group]:
    groups: dict[object, Group] = defaultdict(list)
    for unit in units:
        if unit.suffix in _DATABASES:
            groups[unit.path].append(unit)
        else:
            is_city = unit.format == "cityjson"
            form = names.pattern(unit.path.name) if is_city else _APART.get(unit.suffix)
            groups[unit.path.parent, form].append(unit)
    return list(groups.values())


def _joined_sheets(groups: list[Group]) -> list[Group]:
    """Siblings with mostly the same tables are sheets, unless they cover the same ground."""
    siblings: dict[object, list[Group]] = defaultdict(list)
    for group in groups:
        first = group[0]
        home = first.name if first.suffix in _DATABASES else os.path.dirname(first.name)
        above = names.pattern(os.path.dirname(home))
        siblings[above, not home, first.suffix in _DATABASES, _APART.get(first.suffix)].append(
            group
        )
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


def _attach_tables(pool: Pool, groups: list[Group], tables: list[Unit]) -> list[Unit]:
    """Give each table without shapes to the entities it adds to. Returns the lists of classes."""
    classes, under = [], _by_enclosing_folder(groups)
    for table in tables:
        is_meant = pool.is_named(table.path) or not (groups or pool.claims)
        near = next(filter(None, map(under.get, _folders_around(table))), [])
        if not table.purposes and not is_meant:
            near = []
        elif table.purposes == {Purpose.CLASSES}:
            classes.append(table)
        elif len(near) > 1:
            near = [g for g in near if any(unit.has_role("entityID") for unit in g)] or near[:1]
            for other in near[1:]:
                near[0] += other
                groups.remove(other)
            under = _by_enclosing_folder(groups) if near[1:] else under
        if near:
            near[0].append(table)
        elif is_meant or Purpose.ENTITIES in table.purposes or (table.purposes and not pool.claims):
            groups.append([table])
            under = _by_enclosing_folder(groups)
        else:
            pool.set_aside(table.files, _why_unused(table))
    return classes


def _why_unused(table: Unit) -> str:
    return table.fault or _(
        "It is a table with no geometry, coordinates or identity codes of entities here. If it has "
        "coordinates, select it by itself and name their columns."
    )


def _by_enclosing_folder(groups: list[Group]) -> dict[str, list[Group]]:
    found: dict[str, dict[int, Group]] = defaultdict(dict)
    for group in sorted(groups, key=lambda group: group[0].suffix in _APART):
        for unit in group:
            for folder in _folders_around(unit):
                found[folder][id(group)] = group
    return {folder: list(near.values()) for folder, near in found.items()}


def _folders_around(unit: Unit) -> Iterator[str]:
    folder = unit.name
    while folder:
        yield (folder := os.path.dirname(folder))


def _claim(pool: Pool, group: Group, classes: list[Unit]) -> Claim:
    spatial = [unit for unit in group if unit.is_spatial] or group
    is_apart = not any(pool.is_named(unit.path) for unit in spatial)
    claim = Claim(
        [file for unit in group for file in unit.files],
        ENTITY,
        [unit.path for unit in spatial],
        shared=[unit.path for unit in classes if unit not in group and _covers(unit, spatial[0])],
        family=_APART.get(spatial[0].suffix, "") if is_apart else "",
        is_doubtful=bool(pool.claims) and all(unit.format == "sheet" for unit in group),
    )
    placed = [unit for unit in group if unit.box] if len(group) > _MOST_SAMPLED else []
    if len(placed) == len(group):
        edges = [
            (max if side > 1 else min)(placed, key=lambda unit: unit.box[side])  # type: ignore[index,misc]
            for side in range(4)
        ]
        chosen = dict.fromkeys([*placed[:: len(placed) // 20], *edges])
        claim.sample = [file for unit in chosen for file in unit.files]
    _add_raw_files(pool, claim, group)
    return claim


def _covers(table: Unit, unit: Unit) -> bool:
    return unit.path.is_relative_to(table.path.parent)


def _add_raw_files(pool: Pool, claim: Claim, group: Group) -> None:
    """Files that entities name are theirs, also models that looked like a dataset."""
    raw: dict[Path, None] = {}
    for unit in (each for each in group if each.has_role("rawData")):
        for name in unit.values("rawData"):
            file = Path(os.path.normpath(unit.path.parent / name.replace("\\", "/")))
            if pool.selected(file):
                raw[file] = None
    for other in list(pool.claims) if raw else ():
        suffixes = {file.suffix for file in other.files if file in raw}
        if suffixes and all(file in raw for file in other.files if file.suffix in suffixes):
            pool.withdraw(other)
    claim.files += raw
