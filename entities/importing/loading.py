"""Store the rows of entity tables. Rows that share an identity code become one entity."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np
import shapely
from django.utils import timezone
from django.utils.translation import gettext as _

from catalog import storage
from catalog.models import Dataset
from catalog.progress import Progress
from catalog.tally import Tally
from entities import description, store
from entities.importing import values
from entities.importing.own_packages import Package
from entities.importing.plan import Part, Plan
from entities.importing.report import Report
from entities.importing.rows import ChunkReader, Row
from entities.importing.tables import Chunk
from entities.models import ADDED, MAX_CODE_LENGTH, EntityClass, id_range
from entities.schema import widen
from entities.store import EntityRecord, PrimitiveRecord, in_batches
from realscene_core.errors import DataError, excerpt
from realscene_core.files import is_inside

MAX_CLASSES = 5000
FILLED_IN = ("name", "alias", "address", "location_code", "born_at", "ended_at")


class Loader:
    def __init__(self, dataset: Dataset, plan: Plan, report: Report) -> None:
        self.dataset, self.plan, self.report = dataset, plan, report
        self.now = store.utc_text(timezone.now())
        self.first_id = self.next_id = id_range(dataset.pk)[0] + 1
        self.classes: dict[str, EntityClass] = {}
        self.fields: dict[str, dict[str, str]] = defaultdict(dict)
        """Types by name, for each class."""
        self.fallback_classes: set[str] = set()
        """Those named after a table, for rows that state none."""
        self.relations: list[tuple[str, str, str]] = []
        """Those that CityJSON states."""
        self.has_z = False
        self.tally = Tally(_("rows"))
        # Hashes tell which codes may be stored already, in far less memory than the codes.
        self._hashes = np.empty(0, np.int64)
        self._grown = array("q")
        self._twins: Counter[str] = Counter()
        self._raw_files: dict[tuple[str, str], str] = {}

    @property
    def count(self) -> int:
        return self.next_id - self.first_id

    def entity_class(self, code: str) -> EntityClass:
        if code not in self.classes:
            if len(self.classes) >= MAX_CLASSES:
                message = _("There are more than %d classes. Check the column for classID.")
                raise DataError(message % MAX_CLASSES)
            self.classes[code] = EntityClass(code=code)
        return self.classes[code]

    def load(self, part: Part, progress: Progress) -> None:
        seen, renamed, rejected = 0, 0, self.report.counts[True]
        for chunk in part.chunks(store.BATCH):
            renamed += self._load_chunk(part, chunk)
            seen += len(chunk.rows)
            progress.advance(part.table.share_read, _("%s entities") % f"{self.count:,}")
        stated = part.table.stated_rows()
        self.tally.read += seen if stated is None else stated
        self.tally.drop(_("rejected"), self.report.counts[True] - rejected)
        if renamed:
            message = _(
                "%(count)d rows share their code with an entity of another name, and are joined "
                "to it. If %(column)s holds no identity codes, give --field entityID=-."
            )
            part.table.guess(message % {"count": renamed, "column": part.mapping.get("entityID")})

    def _load_chunk(self, part: Part, chunk: Chunk) -> int:
        """Returns how many rows were joined to an entity of another name."""
        mapping = self.plan.mapping(part.table, chunk)
        reader = ChunkReader(part, chunk, mapping, self.report, self.now)
        rows = list(reader.rows())
        self.has_z = self.has_z or bool(shapely.has_z(reader.placed.shapes).any())
        self.relations += chunk.relations
        stored = self._stored([row.entity.code for row in rows])
        new: dict[str, EntityRecord] = {}
        changed: dict[str, EntityRecord] = {}
        primitives: list[PrimitiveRecord] = []
        named: dict[str, str] = {}
        joined = renamed = 0
        for row in rows:
            entity = row.entity
            first = new.get(entity.code) or stored.get(entity.code)
            if first and not row.generated:
                renamed += self._join(first, row)
                joined += 1
                if entity.code in stored:
                    changed[entity.code] = first
            else:
                if first:
                    self._twins[entity.code] += 1
                    entity.code += f"-{self._twins[entity.code] + 1}"
                first = new[entity.code] = self._begin(row, part)
            named[first.class_code] = named.get(first.class_code) or row.class_name
            for primitive in row.primitives:
                primitive.entity_id = first.id
                if primitive.raw_file:
                    self._attach(primitive, part, row)
            primitives += row.primitives
        for code, name in named.items():
            self.entity_class(code).name = self.entity_class(code).name or name
        if package := part.table.package:
            self._restore_classes(package, named, rows, reader.types)
        else:
            for code in named:
                widen(self.fields[code], reader.types)
        self.tally.drop(_("joined to the entity of an earlier row"), joined)
        store.insert(new.values(), primitives)
        if changed:
            store.rewrite(list(changed.values()))
        hashes = np.sort(np.fromiter(map(hash, new), np.int64, len(new)))
        self._hashes = np.insert(self._hashes, np.searchsorted(self._hashes, hashes), hashes)
        return renamed

    def _restore_classes(
        self, package: Package, codes: Iterable[str], rows: list[Row], types: list[tuple[str, str]]
    ) -> None:
        used: dict[str, set[str]] = defaultdict(set)
        for row in rows:
            used[row.entity.class_code].update(row.entity.attributes)
        for code in codes:
            widen(self.fields[code], package.fields(code, types, used[code]).items())
            self._restore_class(code, package.described.classes)

    def _restore_class(self, code: str, described: dict[str, description.Class]) -> None:
        """With those above it."""
        seen = set()
        while code in described and code not in seen and len(code) <= MAX_CODE_LENGTH:
            seen.add(code)
            entry, known = self.entity_class(code), described[code]
            entry.name = entry.name or values.storable(known.name)
            code = entry.parent_code = entry.parent_code or known.parent[:MAX_CODE_LENGTH]

    def _stored(self, codes: list[str]) -> dict[str, EntityRecord]:
        if not len(self._hashes):
            return {}
        hashes = np.fromiter(map(hash, codes), np.int64, len(codes))
        seen = self._hashes.take(np.searchsorted(self._hashes, hashes), mode="clip") == hashes
        return self.find(codes[index] for index in np.flatnonzero(seen))

    def find(self, codes: Iterable[str]) -> dict[str, EntityRecord]:
        wanted = set(codes)
        found = store.entities(store.with_codes(self.dataset.pk, wanted)) if wanted else []
        return {entity.code: entity for entity in found}

    def number(self, entity: EntityRecord) -> None:
        entity.id, entity.dataset_id = self.next_id, self.dataset.pk
        self.next_id += 1

    def _begin(self, row: Row, part: Part) -> EntityRecord:
        entity = row.entity
        self.number(entity)
        entity.status, entity.updated_at = entity.status or ADDED, entity.updated_at or self.now
        entity.class_code = entity.class_code or self._class_for(row, part)
        return entity

    def _class_for(self, row: Row, part: Part) -> str:
        if stated := self.dataset.options.get("class_id"):
            return str(stated)
        name = row.class_name or row.entity.attributes.get("cityObjectType") or part.table.name
        code = str(name).replace(",", " ")[:MAX_CODE_LENGTH]
        self.fallback_classes.add(code)
        return code

    def _join(self, first: EntityRecord, row: Row) -> bool:
        """A later row fills the blanks. Where it disagrees, its values stay with its primitive.

        Returns whether it has another name.
        """
        later, differing = row.entity, {}
        for name in FILLED_IN:
            setattr(first, name, getattr(first, name) or getattr(later, name))
        if later.name and later.name != first.name:
            differing["entityName"] = later.name
        if first.status == ADDED and later.status:
            first.status = later.status
        first.attached = first.attached or later.attached
        for name, value in later.attributes.items():
            if first.attributes.setdefault(name, value) != value:
                differing[name] = value
        for primitive in row.primitives:
            primitive.attributes = differing or primitive.attributes
        if row.primitives:
            self._grown.append(first.id)
        return "entityName" in differing

    def _attach(self, primitive: PrimitiveRecord, part: Part, row: Row) -> None:
        """Keep a raw file, which must lie in the folder that was selected or beside its table."""
        table, name = part.table, primitive.raw_file
        key = (str(table.file.parent), name)
        if key not in self._raw_files:
            path = table.file.parent / name.replace("\\", "/")
            usable = is_inside(path, self.dataset.source.root_of(table.file)) and path.is_file()
            self._raw_files[key] = storage.keep(path.resolve(), self.dataset) if usable else ""
        primitive.raw_file = self._raw_files[key]
        if not primitive.raw_file:
            reason = _("The raw file %s is not among the selected files.") % excerpt(name)
            self.report.note(table.label, row.number, row.entity.code, reason)

    def outline_grown(self, progress: Progress) -> None:
        """Derive the geometry of the entities that came from several rows."""
        grown = np.unique(self._grown).tolist()
        for done, ids in enumerate(in_batches(grown, store.BATCH // 5)):
            entities, primitives = store.entities(store.with_ids(ids)), store.primitives(ids)
            for entity in entities:
                store.outline(entity, primitives[entity.id])
            store.rewrite(entities)
            progress.advance(done * len(ids) / len(grown))
