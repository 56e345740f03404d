"""The entities that a download task asks for (§7): any selection of table 53, as files."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from django.utils.translation import gettext as _

from catalog import storage
from catalog.kinds import Extraction, Selection
from catalog.models import Dataset
from catalog.progress import Progress
from catalog.tally import Tally
from entities import store
from entities.database import db
from entities.database.sql import sql
from entities.exporting import packages, properties
from entities.exporting.packages import Contents, Item
from entities.query import criteria, forms, matching, results
from entities.schema import Schema
from realscene_core import antimeridian
from realscene_core.errors import DataError

_BATCH = 2000
_ALL = 1 << 40
_ROUNDING = 1e-6


class Order:
    """Reading one refuses a bad selection. `match` is None where nothing can match."""

    def __init__(self, dataset: Dataset, selection: Selection) -> None:
        params = selection.params
        self.schema = Schema(dataset)
        self.criteria = criteria.read(params, selection.area)
        shape_format = params.text(params.spelling("outputEntityFormat", "outGeometryFormat"))
        is_city = shape_format.lower() == packages.CITYJSON.lower()
        self.format = packages.read_format(
            params, packages.CITYJSON if is_city else packages.GEOPACKAGE
        )
        self.types = forms.read_types(params, params.spelling("primitiveType", "polymorphicType"))
        self.start = params.integer("startRecord", 0, low=0, high=_ALL)
        self.size = params.integer("expectCount", _ALL, low=0, high=_ALL)
        [match] = matching.matches([self.schema], self.criteria, None)
        self.names = properties.chosen_names(match.properties, params.items("outFields"))
        self.order = results.settled([match], criteria.read_order(params))
        self.match = match if match.is_possible else None
        self.unplaced = self._without_geometry()
        self.takes_unplaced = bool(self.criteria.codes) or self._covers_all()
        self.raw_files: dict[str, Path] = {}

    def write(self, folder: Path, progress: Progress) -> Extraction:
        end = self.start + self.size
        placed = results.page([self.match], self.order, 0, end) if self.match else []
        # All of them, since they are counted where they are left out.
        unplaced = results.page([self.unplaced], self.order, 0, _ALL) if self.unplaced else []
        ids = [*placed, *unplaced * self.takes_unplaced][self.start : end]
        codes = self._codes(ids)
        if not codes:
            return Extraction()
        dataset_id = self.schema.dataset.pk
        batches = self._batches([each for each in ids if each in codes], progress.part(0, 0.8))
        contents = Contents({dataset_id: self.schema}, batches, self.criteria.crs, self.names)
        contents.codes[dataset_id] = {code for code, _class in codes.values()}
        classes = sorted({class_code for _code, class_code in codes.values()})
        contents.class_codes, contents.has_raw_files = set(classes), True
        folder.mkdir(parents=True, exist_ok=True)
        files = packages.write(contents, self.format, folder)
        for mismatch in Tally(_("rows"), contents.read, contents.written).settle(progress):
            raise DataError(mismatch)
        names = filter(None, map(self.schema.class_name, classes))
        described = {"classID": ",".join(classes), "className": ",".join(names)}
        info = {"format": self.format, "entityCount": len(codes), "entityInfo": described}
        if unplaced and not self.takes_unplaced:
            count = len(unplaced)
            info["leftOutWithoutGeometry"] = count
            message = _(
                "%d entities have no geometry, and so lie in no area. They come with an area that "
                "covers the whole layer."
            )
            progress.log(message % count)
        return Extraction(files, self.raw_files, info=info)

    def _without_geometry(self) -> matching.Match | None:
        """The entities that only the area rules out, since they lie nowhere."""
        relation = self.criteria.relation
        if not (relation and relation.holds_inside):
            return None
        nowhere = {"op": "isNull", "args": [{"property": "entityGeometry"}]}
        stated = self.criteria.filter
        both = nowhere if stated is None else {"op": "and", "args": [stated, nowhere]}
        [match] = matching.matches(
            [self.schema], replace(self.criteria, relation=None, filter=both), None
        )
        return match if match.is_possible else None

    def _covers_all(self) -> bool:
        relation, extent = self.criteria.relation, self.schema.dataset.extent
        if not (relation and extent):
            return True
        return bool(relation.shape.buffer(_ROUNDING).covers(antimeridian.shape_of(extent)))

    @property
    def is_possible(self) -> bool:
        return bool(self.match or (self.unplaced and self.takes_unplaced))

    def _codes(self, ids: list[int]) -> dict[int, tuple[str, str]]:
        """The codes and classes of those that have primitives of the wanted types."""
        found: dict[int, tuple[str, str]] = {}
        for start in range(0, len(ids), store.BATCH):
            some = ids[start : start + store.BATCH]
            if self.types:
                parts = store.primitives(some)
                some = [each for each in parts if forms.of_types(parts[each], self.types)]
            query = "SELECT e.id, e.code, e.class_code FROM entities_entity e WHERE {}"
            found |= {row[0]: row[1:] for row in db.rows(sql(query, store.with_ids(some)))}
        return found

    def _batches(self, ids: list[int], progress: Progress) -> Iterator[list[Item]]:
        for start in range(0, len(ids), _BATCH):
            some = ids[start : start + _BATCH]
            parts = store.primitives(some)
            items = [
                Item(e, forms.of_types(parts.get(e.id, ()), self.types)) for e in store.by_ids(some)
            ]
            for part in (part for item in items for part in item.parts if part.raw_file):
                self.raw_files[packages.raw_name(part)] = storage.resolve(part.raw_file)
            yield items
            progress.advance(start / len(ids))
