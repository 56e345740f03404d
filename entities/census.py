"""Keep a dataset's tree of classes, and count its entities into its facts."""

from collections import defaultdict
from collections.abc import Mapping

from django.utils.translation import gettext as _

from catalog.kinds import Facts
from catalog.models import Dataset
from entities import store
from entities.database import db
from entities.database.sql import sql
from entities.models import DELETED, EntityClass, Relation
from entities.schema import ClassInfo, widen
from realscene_core import antimeridian
from realscene_core.crs import Bounds


def implied_parent(code: str) -> str:
    """Class codes have two digits to a level: 230101 lies in 230100, and that in 230000."""
    if not (code.isascii() and code.isdecimal() and len(code) in (4, 6, 8)):
        return ""
    levels = (len(code.rstrip("0")) + 1) // 2
    return code[: 2 * levels - 2].ljust(len(code), "0") if levels > 1 else ""


def save_classes(dataset: Dataset, classes: Mapping[str, EntityClass]) -> None:
    """Store new classes, with the ancestors that they name or imply."""
    known = set(EntityClass.objects.filter(dataset=dataset).values_list("code", flat=True))
    new = [each for code, each in classes.items() if code not in known]
    known.update(classes)
    for each in new:
        each.pk, each.dataset = None, dataset
        each.parent_code = each.parent_code or implied_parent(each.code)
        if each.parent_code and each.parent_code not in known:
            known.add(each.parent_code)
            new.append(EntityClass(code=each.parent_code))
    EntityClass.objects.bulk_create(new)


def count(dataset: Dataset, facts: Facts) -> Facts:
    """Bring the extent, the details and the first lines of the summary up to date."""
    query = (
        f"SELECT class_code, forms, status, count(*), {store.SIDE}, {store.EDGES}"
        " FROM entities_entity e WHERE {} GROUP BY 1, 2, 3, 5"
    )
    rows = db.rows(sql(query, store.in_dataset(dataset.pk)))
    extents = store.extents([row[4:] for row in rows])
    counts: dict[str, int] = defaultdict(int)
    forms: dict[str, set[str]] = defaultdict(set)
    boxes: dict[str, list[Bounds]] = defaultdict(list)
    deleted = 0
    for (code, letters, status, number, *_box), extent in zip(rows, extents, strict=True):
        if status == DELETED:
            deleted += number
            continue
        counts[code] += number
        forms[code].update(letters)
        boxes[code] += [extent] if extent else []
    fields: dict[str, str] = {}
    classes = []
    for each in sorted(EntityClass.objects.filter(dataset=dataset), key=lambda each: each.code):
        widen(fields, each.fields)
        names = [name for name, _type in each.fields]
        letters, extent = _in_order(forms[each.code]), _around(boxes[each.code])
        info = ClassInfo(
            each.code, each.name, each.parent_code, counts[each.code], letters, extent, names
        )
        classes.append({**info._asdict(), "extent": extent and list(extent)})
    facts.extent = _around([box for group in boxes.values() for box in group])
    facts.details |= {
        "count": sum(counts.values()),
        "deleted": deleted,
        "forms": _in_order(set().union(*forms.values())),
        "fields": [list(pair) for pair in fields.items()],
        "classes": classes,
    }
    facts.summary[:3] = [
        (_("Entities"), f"{facts.details['count']:,}"),
        (_("Classes"), f"{sum(map(bool, counts.values())):,}"),
        (_("Relations"), f"{Relation.objects.filter(dataset=dataset).count():,}"),
    ]
    return facts


def _in_order(letters: set[str]) -> str:
    return "".join(letter for letter in store.FORMS if letter in letters)


def _around(boxes: list[Bounds]) -> Bounds | None:
    return antimeridian.union(boxes) if boxes else None
