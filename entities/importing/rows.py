"""Turn a chunk's rows into entities and primitives, by the roles of its columns."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from hashlib import blake2b
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import orjson
import shapely
from django.utils.translation import gettext as _

from entities import indexes, solids
from entities.importing import geometry, own_packages, values
from entities.importing.plan import Part
from entities.importing.report import Report
from entities.importing.tables import Chunk
from entities.models import MAX_CODE_LENGTH
from entities.schema import PRIMITIVE_TYPE, STANDARD_FIELDS
from entities.store import EntityRecord, PrimitiveRecord, outline
from realscene_core import crs as systems
from realscene_core.dictionaries import UPDATE_STATUSES
from realscene_core.errors import excerpt

_STATUSES = {
    **{code: code for code in UPDATE_STATUSES.codes},
    **{name: code for code, name in UPDATE_STATUSES.names.items()},
    **{
        "added": "add",
        "updated": "update",
        "deleted": "delete",
        "更新": "update",
        "删除": "delete",
    },
}
_MAY_BE_CODES = ("na", "nil", "none", "nodata", "unknown")
_CONSUMED_ROLES = ("wkt", "primitiveType", "dateTime", "tilesUrl", "rawData")
_STANDARD_NAMES = {name.lower() for name in STANDARD_FIELDS}


class Row(NamedTuple):
    """Where the source is silent, the entity's class, status and update time are blank."""

    number: int
    entity: EntityRecord
    primitives: list[PrimitiveRecord]
    class_name: str
    generated: bool
    """Whether its code is ours or incomplete, so that an equal one is another entity's."""


def attribute_names(columns: Iterable[str], mapping: dict[str, str]) -> dict[str, str]:
    """By column. One with a role stays an attribute too, unless it bears the standard's name."""
    consumed = {"loadingTime", *(mapping.get(role) for role in _CONSUMED_ROLES)}
    consumed |= {mapping[r] for r in STANDARD_FIELDS if mapping.get(r, "").lower() == r.lower()}
    return {
        column: f"{column}_source" if column.lower() in _STANDARD_NAMES else column
        for column in columns
        if column not in consumed
    }


class ChunkReader:
    def __init__(
        self, part: Part, chunk: Chunk, mapping: dict[str, str], report: Report, now: str
    ) -> None:
        self.part, self.chunk, self.mapping, self.report, self.now = (
            part,
            chunk,
            mapping,
            report,
            now,
        )
        self.codes = self._texts("entityID")
        self._rounded = self._check_codes()
        self.kept = attribute_names(part.published(chunk), mapping)
        self.types = [(name, chunk.types[column]) for column, name in self.kept.items()]
        self.placed = geometry.place(chunk, part.shapes(chunk), part.system)
        for index, note in chunk.notes:
            is_kept = self.codes[index] or self.placed.shapes[index] is not None
            if is_kept and index not in chunk.faults:
                self._note(index, note)
        crs = part.geocentric or systems.public_crs(part.system)
        self.crs = crs if crs.startswith("EPSG:") else systems.label(crs)

    def _note(self, index: int, reason: str) -> None:
        self.report.note(self.part.table.label, self.chunk.rows[index], self.codes[index], reason)

    def _check_codes(self) -> set[int]:
        """Rows that share a code are one entity, which a word for "none" must not bring about.

        Returns the indexes of the codes that have lost their last digits.
        """
        if "entityID" not in self.mapping or self.part.table.package:
            return set()
        column, rounded = self.mapping["entityID"], set()
        is_kept = self.part.table.settings.is_text(column)
        for index, (code, cell) in enumerate(
            zip(self.codes, self.chunk.columns[column], strict=True)
        ):
            if values.is_blank_mark(code) and not (is_kept or code.lower() in _MAY_BE_CODES):
                self.codes[index] = ""
                self._note(index, values.left_blank(column, code))
            elif values.is_rounded(cell):
                rounded.add(index)
                message = _(
                    "The codes in %s were stored as numbers too long for their field, and have "
                    "lost their last digits. Rows with equal codes are kept apart, and numbered. "
                    "Store the codes as text, or name another column (--field entityID=COLUMN)."
                )
                self.part.table.guess(message % column)
        return rounded

    def _texts(self, role: str) -> list[str]:
        if role not in self.mapping:
            return [""] * len(self.chunk.rows)
        return list(map(values.as_text, self.chunk.columns[self.mapping[role]]))

    def _read(self, role: str, parse: Any, complaint: str) -> list[Any]:
        """The values of a role. One that cannot be read is reported and left blank."""
        read: list[Any] = [None] * len(self.chunk.rows)
        for index, text in enumerate(self._texts(role) if role in self.mapping else ()):
            try:
                read[index] = parse(text) if text else None
            except (ValueError, KeyError):
                self._note(index, f"{self.mapping[role]}: {complaint % excerpt(text)}")
        return read

    def _times(self, role: str) -> list[str | None]:
        complaint = _("%s is not a time such as 2023-12-01 00:00:00.")
        texts = set(self._texts(role)) if role in self.mapping else ()
        orders = set().union(*map(values.day_orders, texts))
        months = self._whole_months(self.mapping[role]) if texts else {}
        if any(map(values.is_day_number, texts)):
            message = _(
                "For %(role)s, numbers in %(column)s are read as Excel's day numbers (43831 as "
                "2020-01-01). --field %(role)s=- leaves that role unused."
            )
            self.part.table.guess(message % {"role": role, "column": self.mapping[role]})

        def parse(text: str) -> str:
            return values.column_time(values.year_first(months.get(text, text), orders))

        return self._read(role, parse, complaint)

    def _whole_months(self, column: str) -> dict[str, str]:
        """For a field of numbers such as 2019.11, the text of those that have lost a zero."""
        numbers = {cell for cell in self.chunk.columns[column] if type(cell) is float}
        if not (unsure := set(filter(values.is_january_or_october, numbers))):
            return {}
        are_short = any(map(values.is_short_month, numbers))
        self.part.table.guess(f"{column}: {values.january_or_october(are_short)}")
        return {str(each): str(values.with_whole_month(each, are_short)) for each in unsure}

    def _attributes(self) -> Iterator[dict[str, Any]]:
        names, columns = list(self.kept.values()), [self.chunk.columns[c] for c in self.kept]
        for cells in zip(*columns, strict=True) if columns else repeat((), len(self.codes)):
            pairs = zip(names, cells, strict=False)
            yield {k: v for k, v in pairs if v is not None} if None in cells else dict(pairs)

    def _entities(self, wkb: list[Any], boxes: Any, letters: list[str]) -> list[EntityRecord]:
        statuses = self._read(
            "updateStatus", lambda text: _STATUSES[text.lower()], _("%s is not an update status.")
        )
        columns: tuple[Iterable[Any], ...] = (
            repeat(0),
            repeat(0),
            self.codes,
            *map(self._texts, ("classID", "entityName", "alias", "address", "locationID")),
            *map(self._times, ("bornTime", "endTime")),
            repeat(self.now),
            self._times("updateDate"),
            statuses,
            letters,
            *boxes.T.tolist(),
            wkb,
            self._attributes(),
            self._read("relProperties", _attached, "%s"),
        )
        return list(map(EntityRecord, *columns))

    def rows(self) -> Iterator[Row]:
        chunk, shapes = self.chunk, self.placed.shapes
        wkb, boxes = shapely.to_wkb(shapes).tolist(), shapely.bounds(shapes)
        letters = np.array([*"PLA", ""])[shapely.get_dimensions(shapes)].tolist()
        volumes = chunk.solids or [None] * len(wkb)
        if chunk.solids:
            letters = ["V" if solid else each for solid, each in zip(volumes, letters, strict=True)]
        entities = self._entities(wkb, boxes, letters)
        columns = (letters, self._times("dateTime"), repeat(self.now), repeat(self.crs))
        links = (self._texts("tilesUrl"), self._texts("rawData"))
        parts = list(map(PrimitiveRecord, repeat(0), *columns, *links, wkb, repeat(None), volumes))
        stated, class_names = self._texts("primitiveType"), self._texts("className")
        mixed = shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
        unusual = {*np.flatnonzero(mixed).tolist(), *self.placed.repaired}
        shared = own_packages.entity_values(chunk) if self.part.table.package else {}
        places = indexes.place_codes(np.nan_to_num(boxes)).tolist()
        for index, (entity, part) in enumerate(zip(entities, parts, strict=True)):
            if fault := chunk.faults.get(index) or _fault(entity):
                self.report.reject(self.part.table.label, chunk.rows[index], entity.code, fault)
                continue
            primitives = [part]
            if index in unusual or stated[index] or part.tiles_url or not part.geometry:
                primitives = self._primitives(index, part, stated[index].upper())
                outline(entity, primitives)
            if index in shared:
                _set_apart(entity, primitives, shared[index])
            generated = not entity.code or index in self._rounded
            entity.code = entity.code or _generated_code(places[index], part.geometry or b"")
            yield Row(chunk.rows[index], entity, primitives, class_names[index], generated)

    def _primitives(self, index: int, part: PrimitiveRecord, stated: str) -> list[PrimitiveRecord]:
        """The primitives of a row that is not just one plain geometry."""
        if index in self.placed.repaired:
            self._note(index, _("The geometry was repaired: %s.") % self.placed.repaired[index])
        if part.tiles_url and not re.match(r"https?://|/", part.tiles_url):
            self._note(index, _("%s is not a web address.") % excerpt(part.tiles_url))
            part.tiles_url = ""
        shape, parts = self.placed.shapes[index], []
        if part.solid or (shape is not None and part.tiles_url and stated.startswith("V")):
            parts.append(_like(part, "V", part.geometry, part.tiles_url, part.solid))
        else:
            for piece in solids.by_dimension(shape) if shape is not None else ():
                letter = "PLA"[shapely.get_dimensions(piece)]
                parts.append(_like(part, letter, shapely.to_wkb(piece)))
            if part.tiles_url:
                parts.append(_like(part, "V", None, part.tiles_url))
        fitting = [each for each in parts if each.type == stated[:1]]
        if fitting and PRIMITIVE_TYPE.fullmatch(stated):
            fitting[0].type = stated
        elif parts and stated not in ("", "M"):
            self._note(index, _("%s is not a primitive type of this geometry.") % excerpt(stated))
        if parts:
            parts[0].raw_file = part.raw_file
        elif (
            self.part.table.has_geometry
            and self.chunk.solids is None
            and not self.part.table.package
        ):
            self._note(index, _("The row has no geometry."))
        return parts


def _like(
    part: PrimitiveRecord, letter: str, wkb: bytes | None, url: str = "", solid: Any = None
) -> PrimitiveRecord:
    times = part.captured_at, part.loaded_at
    return PrimitiveRecord(0, letter, *times, part.source_crs, url, "", wkb, None, solid)


def _set_apart(entity: EntityRecord, parts: list[PrimitiveRecord], shared: dict[str, Any]) -> None:
    """Give the entity its own values back, and the row's to its primitives."""
    written = {"entityName": entity.name, **entity.attributes}
    for part in parts:
        part.attributes = {name: written.get(name) for name in shared}
    entity.name = values.as_text(shared.pop("entityName", entity.name))
    entity.attributes = {k: v for k, v in (entity.attributes | shared).items() if v is not None}


def _fault(entity: EntityRecord) -> str:
    if not entity.geometry and not entity.code:
        return _("The row has no geometry.")
    if len(entity.code) > MAX_CODE_LENGTH or len(entity.class_code) > MAX_CODE_LENGTH:
        return _("A code is longer than %d characters.") % MAX_CODE_LENGTH
    return ""


def _generated_code(place: int, wkb: bytes) -> str:
    """The same for the same geometry. It begins with the place, which keeps its index compact."""
    return f"G{place >> 32:07X}{blake2b(wkb, digest_size=6).hexdigest().upper()}"


def _attached(text: str) -> list[dict[str, Any]]:
    """Table 56's form, which is an object for each property. Any other text is one property."""
    with suppress(orjson.JSONDecodeError):
        value = values.storable(orjson.loads(text))
        if isinstance(value, dict):
            return [{name: member} for name, member in value.items()]
        if isinstance(value, list) and all(isinstance(member, dict) for member in value):
            return value
    return [{"relProperties": text}]
