"""A first look at the files of entities, for a survey. Each is opened only if that is needed."""

import struct
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from catalog import jobs
from catalog.sources import Source
from catalog.survey import names
from catalog.survey.claims import Pool
from catalog.survey.products import Box, union
from entities.importing import files, plan, roles
from entities.importing.plan import Plan, Purpose
from entities.importing.tables import Table, checked_encoding
from realscene_core import crs, text
from realscene_core.errors import DataError
from realscene_core.once import cached_property

# Of thousands of sheets with like names, the rest are taken to be as the first were.
_MOST_OPENED = 30
_NEEDED = (".shx", ".dbf", ".prj", ".cpg")
_READ_WHOLE, _MOST_READ_BYTES = ("kml", "gml", "dxf"), 1 << 20


class Unit:
    """A file of entities, or a FileGDB's folder, with the files that belong to it."""

    def __init__(self, pool: Pool, path: Path, format_name: str, like: "Unit | None") -> None:
        self.pool, self.path, self.format, self._like = pool, path, format_name, like
        self.suffix = path.suffix.lower()
        self.name, self.fault = pool.label(path), ""
        if path.is_dir():
            self.files = pool.within(path)
        else:
            endings, start = files.companions(path), len(path.stem)
            beside = [each for each in pool.beside(path) if each.name[start:].lower() in endings]
            lacking = {*_NEEDED}.intersection(endings) - {each.suffix.lower() for each in beside}
            others = [*(files.companion(path, e) for e in lacking), *files.package_notes(path)]
            self.files = [path, *beside, *(each for each in others if each and pool.selected(each))]

    @cached_property
    def tables(self) -> list[tuple[Table, dict[str, str], Purpose | None]] | None:
        """Each with its columns by role, and its purpose. None if it is faulty, or slow to open."""
        if self._like:
            return self._like.tables
        self.pool.progress.advance(1)
        made, found = Plan(roles.chosen(self.pool.options)), []
        try:
            if self.format in _READ_WHOLE and self.path.stat().st_size > _MOST_READ_BYTES:
                return None
            stated = str(self.pool.options.get("encoding") or "")
            encoding = stated and checked_encoding(stated)
            settings = plan.settings_of(self.pool.options)
            for table in plan.open_tables(self.path, self.format, encoding, settings=settings):
                mapping = made.mapping(table, table.head)
                if table.head.columns or table.head.rows:
                    found.append((table, mapping, plan.purpose_of(table, mapping, False)))
        except Exception as error:
            # One file's fault must not end the survey of all.
            self.fault = jobs.explain(error)
            return None
        return found

    def has_role(self, role: str) -> bool:
        if self.format == "cityjson" or self.format in _READ_WHOLE:
            return role == "entityID" and self.format == "cityjson"
        return any(role in mapping for _table, mapping, _purpose in self.tables or ())

    @property
    def is_spatial(self) -> bool:
        """Whether it has shapes or coordinates. If not, it can only add to those that do."""
        if self.format != "sheet":
            return True
        return any({"x", "y"} <= set(m) or "wkt" in m for _table, m, _purpose in self.tables or ())

    @property
    def systems(self) -> set[str]:
        """Those that it states. One that is not known counts too."""
        if self.suffix == ".shp":
            stated = [text.decode(f.read_bytes()) for f in self.files if f.suffix.lower() == ".prj"]
        elif self.format == "kml" or self.tables is None:
            return {crs.WGS84} if self.format == "kml" else set()
        else:
            stated = [table.crs for table, _mapping, _purpose in self.tables if table.crs]
        return set(map(_resolved, stated))

    @property
    def purposes(self) -> set[Purpose]:
        return {purpose for _table, _mapping, purpose in self.tables or () if purpose}

    @property
    def table_names(self) -> set[str]:
        """Without the numbers of sheets."""
        if self.suffix in (".gdb", ".gpkg"):
            return {names.pattern(table.name) for table, _mapping, _purpose in self.tables or ()}
        return {names.pattern(self.path.name)}

    @cached_property
    def box(self) -> Box | None:
        """In its own coordinates, where the format tells without being read through."""
        if self.suffix == ".shp":
            with suppress(OSError, struct.error), self.path.open("rb") as stream:
                box = struct.unpack_from("<4d", stream.read(100), 36)
                return box if any(box) else None
        elif self.suffix in (".gdb", ".gpkg") and not self._like:
            known = [
                table.bounds for table, _mapping, _purpose in self.tables or () if table.bounds
            ]
            return union(known)
        return None

    def values(self, role: str) -> Iterator[str]:
        """All that its tables hold in one role."""
        own = Unit(self.pool, self.path, self.format, None) if self._like else self
        with suppress(DataError):
            for table, mapping, _purpose in own.tables or ():
                for chunk in table.restored(table.chunks(20_000)) if role in mapping else ():
                    self.pool.progress.advance(1)
                    yield from map(str, filter(None, chunk.columns.get(mapping[role], ())))


def _resolved(definition: str) -> str:
    try:
        return crs.resolve_source(definition)
    except DataError:
        return definition


def units_in(pool: Pool) -> list[Unit]:
    found, first, seen = [], dict[str, Unit](), Counter[str]()
    for path, format_name in files.entity_files(Source(pool.source.paths, pool.files)).items():
        seen[pattern := names.pattern(pool.label(path))] += 1
        like = first[pattern] if seen[pattern] > _MOST_OPENED else None
        found.append(Unit(pool, path, format_name, like))
        first.setdefault(pattern, found[-1])
    return found
