"""Find the datasets of entities in a selection.

The loose files of a folder are one dataset, and each database or drawing is one. Sheets that have
the same tables join, and so does all that a table of relations or properties ties together.
"""

import os
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from django.utils.translation import gettext as _

from catalog.sources import sidecar
from catalog.survey.claims import Claim, Pool
from entities.importing import index_sheets
from entities.importing.grouping import APART, Group, by_folder, joined_sheets, rivals, twins_among
from entities.importing.plan import Purpose
from entities.importing.units import Unit, units_in
from realscene_core.dictionaries import ENTITY

_MOST_SAMPLED = 60


def claims(pool: Pool) -> Iterator[Claim]:
    units = units_in(pool)
    _note_lost_shapes(pool)
    if len(units) == 1 and not pool.claims and len(units[0].files) == len(pool.files):
        yield Claim(units[0].files, ENTITY, [units[0].path], family="")
        return
    units = _without_indexes(pool, units)
    spatial = [unit for unit in units if unit.is_spatial]
    twins = twins_among(spatial)
    groups = joined_sheets(by_folder([unit for unit in spatial if unit not in twins]))
    editions = rivals(groups)
    tables = [unit for unit in units if not unit.is_spatial]
    shared = _attach_tables(pool, groups, tables, editions)
    made = {id(group): _claim(pool, group, shared) for group in groups}
    for key, claim in made.items():
        claim.overlaps = key in editions
    owners = {unit: made[id(group)] for group in groups for unit in group}
    found = sorted(made.values(), key=lambda claim: claim.family != "")
    for suffix in dict.fromkeys(unit.suffix for unit in twins):
        for group in by_folder([unit for unit in twins if unit.suffix == suffix]):
            found.append(claim := _claim(pool, group, []))
            claim.repeats = owners[twins[group[0]]]
    yield from found


def _note_lost_shapes(pool: Pool) -> None:
    for index in pool.with_suffix(".shx"):
        beside = pool.beside(index)
        suffixes = {file.suffix.lower() for file in beside}
        if ".dbf" in suffixes and ".shp" not in suffixes and not sidecar(index, ".shp"):
            pool.note_loss([index, *beside], _("It is part of a Shapefile whose .shp is missing."))


def _without_indexes(pool: Pool, units: list[Unit]) -> list[Unit]:
    sheets, kept = index_sheets.sheet_names(pool) if units else set(), []
    for unit in units:
        if index_sheets.is_index(unit, sheets):
            reason = _("It is the index of the sheets. Select it by itself to publish it.")
            pool.set_aside(unit.files, reason)
        elif sheets and index_sheets.is_metadata(unit):
            reason = _("It describes other data. Select it by itself to publish it.")
            pool.set_aside(unit.files, reason)
        else:
            kept.append(unit)
    return kept


def _attach_tables(
    pool: Pool, groups: list[Group], tables: list[Unit], editions: set[int]
) -> list[Unit]:
    """Give each table without shapes to the entities that it adds to.

    Returns those that are shared: lists of classes, and what goes with several editions.
    """
    shared, under = [], _by_enclosing_folder(groups)
    for table in tables:
        is_meant = pool.is_named(table.path) or not (groups or pool.claims)
        near = next(filter(None, map(under.get, _folders_around(table))), [])
        if not table.purposes and not is_meant:
            near = []
        elif table.purposes == {Purpose.CLASSES} or sum(id(g) in editions for g in near) > 1:
            shared.append(table)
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
    return shared


def _why_unused(table: Unit) -> str:
    return table.fault or _(
        "It is a table with no geometry, coordinates or identity codes of entities here. If it has "
        "coordinates, select it by itself and name their columns."
    )


def _by_enclosing_folder(groups: list[Group]) -> dict[str, list[Group]]:
    found: dict[str, dict[int, Group]] = defaultdict(dict)
    for group in sorted(groups, key=lambda group: group[0].suffix in APART):
        for unit in group:
            for folder in _folders_around(unit):
                found[folder][id(group)] = group
    return {folder: list(near.values()) for folder, near in found.items()}


def _folders_around(unit: Unit) -> Iterator[str]:
    folder = unit.name
    while folder:
        yield (folder := os.path.dirname(folder))


def _claim(pool: Pool, group: Group, shared: list[Unit]) -> Claim:
    spatial = [unit for unit in group if unit.is_spatial] or group
    is_apart = not any(pool.is_named(unit.path) for unit in spatial)
    claim = Claim(
        list(dict.fromkeys(file for unit in group for file in unit.files)),
        ENTITY,
        [unit.path for unit in spatial],
        shared=[unit.path for unit in shared if unit not in group and _covers(unit, spatial[0])],
        family=APART.get(spatial[0].suffix, "") if is_apart else "",
        is_doubtful=bool(pool.claims) and all(unit.format == "sheet" for unit in group),
    )
    if pool.options.get("crs"):
        claim.systems = {system for unit in spatial for system in unit.systems}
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
