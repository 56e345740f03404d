"""The two steps of an import: a quick look for the user to confirm, and the loading itself."""

from collections import defaultdict
from itertools import islice

import shapely
from django.utils.translation import gettext as _

from catalog.kinds import Facts
from catalog.models import Dataset
from catalog.progress import Progress
from entities import census, indexes, store
from entities.database import db
from entities.database.sql import sql
from entities.importing import links, merging, plan, roles, values
from entities.importing.loading import Loader
from entities.importing.plan import Part, Plan, Purpose
from entities.importing.report import NAME, Report
from entities.importing.rows import attribute_names
from entities.importing.sheets import Sheet
from entities.models import EntityClass
from entities.schema import KIND, NUMBERS, widen
from realscene_core import antimeridian
from realscene_core import crs as systems
from realscene_core.dictionaries import ENTITY, UPDATE_STATUSES
from realscene_core.errors import DataError
from realscene_core.garbage import seldom_collecting
from realscene_core.georeference.heights import ELLIPSOID

_SAMPLE_ROWS, _SAMPLE_WIDTH = 5, 60
_LISTED_TABLES = 30


def inspect(dataset: Dataset) -> Facts:
    return _describe(plan.make(dataset))


def _describe(made: Plan) -> Facts:
    if not made.parts:
        raise DataError(" ".join([_("The data holds no entities."), *made.warnings]))
    parts = made.of(Purpose.ENTITIES)
    fields: dict[str, str] = {}
    letters: set[str] = set()
    has_z = False
    for part in parts:
        head = part.table.head
        names = attribute_names(part.published(head), part.mapping)
        widen(fields, ((name, head.types[column]) for column, name in names.items()))
        shapes = part.shapes(head)
        dimensions = zip(shapely.get_dimensions(shapes), head.solids or shapes, strict=True)
        letters |= {
            "V" if isinstance(solid, dict) or index in head.faces else "PLA "[dimension]
            for index, (dimension, solid) in enumerate(dimensions)
        }
        has_z = has_z or bool(shapely.has_z(shapes).any())
    mapping = {role: c for part in reversed(made.parts) for role, c in _used(part).items()}
    extents = [part.extent for part in parts if part.extent]
    height = mapping.get("height", "")
    facts = Facts(
        format=", ".join(dict.fromkeys(part.table.format for part in made.parts)),
        data_type=ENTITY,
        crs=next(
            (systems.public_crs(part.system) for part in parts if part.extent), systems.CGCS2000
        ),
        extent=antimeridian.union(extents) if extents else None,
        summary=[_line(part) for part in made.parts[:_LISTED_TABLES]],
        sample=_sample((parts or made.parts)[0]),
        height_datum=ELLIPSOID if any(part.geocentric for part in parts) else "",
        details={
            "count": sum(part.table.count or len(part.table.head.rows) for part in parts),
            "forms": "".join(letter for letter in store.FORMS if letter in letters),
            "has_z": has_z,
            "fields": [list(pair) for pair in fields.items()],
            "height_field": height if fields.get(height) in (*NUMBERS, "text", "") else "",
            "columns": made.columns,
            "mapping": mapping,
            "aliases": _aliases(parts),
        },
    )
    made.locator.complete(facts)
    made.warnings += facts.warnings
    facts.warnings = made.all_warnings(is_loaded=False)
    return facts


def _aliases(parts: list[Part]) -> dict[str, str]:
    """Those that a database gives its fields, for downloads to have too."""
    given = defaultdict(set)
    for table in (part.table for part in parts):
        for name in table.head.columns:
            given[name].add(None if isinstance(table, Sheet) else table.aliases.get(name))
    # Tables may mean different things by one name.
    return {name: alias for name, (alias, *others) in given.items() if alias and not others}


def _used(part: Part) -> dict[str, str]:
    """The part of a table's mapping that its purpose reads."""
    read = {
        Purpose.CLASSES: {"classID", "className"},
        Purpose.ENTITIES: {*roles.ENTITY_ROLES, *roles.GEOMETRY_ROLES},
        Purpose.ATTACHED: {"entityID"},
        Purpose.RELATIONS: set(roles.RELATION_ROLES),
    }[part.purpose]
    return {role: column for role, column in part.mapping.items() if role in read}


def _line(part: Part) -> tuple[str, str]:
    purpose = {
        Purpose.CLASSES: _("Classes"),
        Purpose.ENTITIES: _("Entities"),
        Purpose.ATTACHED: _("Attached properties"),
        Purpose.RELATIONS: _("Relations"),
    }[part.purpose]
    count = [] if part.table.count is None else [_("%s rows") % f"{part.table.count:,}"]
    mapped = [f"{role} = {column}" for role, column in _used(part).items()]
    return part.table.label, "; ".join([purpose, *count, *mapped])


def _sample(part: Part) -> list[list[str]]:
    columns = part.table.head.columns
    role_of = {column: role for role, column in _used(part).items() if column != role}
    headings = [f"{name} → {role_of[name]}" if name in role_of else name for name in columns]
    every = zip(*columns.values(), strict=True)
    rows = islice((row for row in every if row.count(None) < len(row)), _SAMPLE_ROWS)
    return [headings, *([values.as_text(cell)[:_SAMPLE_WIDTH] for cell in row] for row in rows)]


def prepare(dataset: Dataset, progress: Progress) -> Facts:
    made = plan.make(dataset)
    mode, old = dataset.options.get("mode") or "replace", dataset.replaces
    old = old if old and old.kind == KIND else None
    if mode != "replace" and old is None:
        raise DataError(
            _("There are no entities to merge with. Replace a layer's data (--replace).")
        )
    facts = _describe(made)
    with db.loading(), seldom_collecting(), Report(dataset.folder) as report:
        loader = Loader(dataset, made, report)
        _load(loader, Purpose.CLASSES, progress.part(0, 0))
        _load(loader, Purpose.ENTITIES, progress.part(0, 0.6))
        counted = sql(
            "SELECT count(*) FROM entities_entity e WHERE {}", store.in_dataset(dataset.pk)
        )
        loader.tally.written = db.rows(counted)[0][0]
        made.warnings += loader.tally.settle(progress)
        loader.outline_grown(progress.part(0.6, 0.65))
        links.load_compositions(loader)
        if old and mode != "replace":
            changes = merging.merge(loader, old, mode == "sync", progress.part(0.65, 0.75))
            told = (
                f"{UPDATE_STATUSES.label(code)} {changes[code]:,}" for code in UPDATE_STATUSES.codes
            )
            facts.summary.append((_("Merged"), "; ".join(told)))
            progress.log("{}: {}".format(*facts.summary[-1]))
            facts.details["height_field"] = (
                facts.details["height_field"] or old.details["height_field"]
            )
            facts.details["aliases"] = old.details.get("aliases", {}) | facts.details["aliases"]
            loader.has_z |= old.details["has_z"]
        if not loader.count:
            reasons = [*made.warnings, *report.examples[True]]
            raise DataError(" ".join([_("The data holds no entities."), *reasons]))
        _load(loader, Purpose.ATTACHED, progress.part(0.75, 0.77))
        _load(loader, Purpose.RELATIONS, progress.part(0.77, 0.8))
        links.place_city_objects(loader)
        _save_classes(loader, old)
        progress.advance(0.8, _("Indexing"))
        indexes.build(dataset.pk, loader.count, progress.part(0.8, 1))
    facts.warnings = made.all_warnings(is_loaded=True)
    if report.counts:
        facts.warnings += report.warnings()
        facts.reports = [NAME]
        progress.log(_("Report: %s") % report.path)
    facts.details["has_z"] = loader.has_z
    facts.summary[:0] = [("", "")] * 3
    return census.count(dataset, facts)


def _load(loader: Loader, purpose: Purpose, progress: Progress) -> None:
    load = {
        Purpose.CLASSES: links.load_classes,
        Purpose.ENTITIES: Loader.load,
        Purpose.ATTACHED: links.load_attached,
        Purpose.RELATIONS: links.load_relations,
    }[purpose]
    parts = loader.plan.of(purpose)
    for number, part in enumerate(parts):
        progress.log(_("Reading %s") % part.table.label)
        load(loader, part, progress.part(number / len(parts), (number + 1) / len(parts)))


def _save_classes(loader: Loader, old: Dataset | None) -> None:
    """Names and parents that were given in the admin outlive the data that they were given for."""
    earlier = {each.code: each for each in EntityClass.objects.filter(dataset=old)} if old else {}
    waiting = list(loader.classes.values())
    for each in waiting:
        each.fields = list(loader.fields[each.code].items())
        if before := earlier.get(each.code):
            each.name = each.name or before.name
            each.parent_code = each.parent_code or before.parent_code
            if each.parent_code in earlier and each.parent_code not in loader.classes:
                waiting.append(loader.entity_class(each.parent_code))
        if each.code in loader.fallback_classes:
            each.name = each.name or each.code
    census.save_classes(loader.dataset, loader.classes)
