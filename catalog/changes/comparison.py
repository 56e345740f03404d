"""Old and new data side by side, and what suggests that the new is a mistake."""

from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from django.utils.translation import gettext as _

from catalog import options
from catalog.models import Dataset
from realscene_core import antimeridian
from realscene_core import crs as systems
from realscene_core.crs import Bounds
from realscene_core.dictionaries import DATA_TYPES
from realscene_core.georeference.describing import height_sentence

# Twice, less what rounding and projections take.
_COARSER = 1.95
_SMALLER = 0.5
# In degrees. The margin gives a single point an area; added data may lie as far off as _NEAR.
_MARGIN, _NEAR = 1e-6, 0.25


@dataclass
class Outline:
    """What is compared of a dataset, the same in every language."""

    name: str
    data_type: str
    crs: str
    extent: list[float] | None
    resolution: float | None
    count: int | None
    unit: str
    partial: list[str] = field(default_factory=list)
    """Which of "count" and "extent" may yet grow, since inspection read only a part."""
    options: dict[str, Any] = field(default_factory=dict)
    height_datum: str = ""
    geoid: str = ""

    @classmethod
    def of(cls, dataset: Dataset) -> "Outline":
        facts, measures = dataset.facts, dataset.data_kind.measures(dataset)
        partial = {"count": measures.is_count_partial, "extent": measures.is_extent_partial}
        return cls(
            dataset.name,
            dataset.data_type or facts.data_type,
            facts.crs and facts.crs_label,
            [float(edge) for edge in facts.extent] if facts.extent else None,
            measures.resolution,
            measures.count,
            measures.unit,
            [name for name, is_partial in partial.items() if is_partial],
            options.concealed(dataset.options),
            facts.height_datum,
            facts.details.get("heights", {}).get("geoid", ""),
        )

    @property
    def box(self) -> Bounds | None:
        return _widened(Bounds(*self.extent), _MARGIN) if self.extent else None

    def texts(self) -> dict[str, str]:
        count = "" if self.count is None else f"{self.count:,}"
        written = Bounds(*self.extent).written if self.extent else ()
        return {
            "name": self.name,
            "data_type": DATA_TYPES.label(self.data_type),
            "crs": self.crs[:60],
            "heights": self.height_datum and height_sentence(self.height_datum, self.geoid),
            "extent": ", ".join(f"{edge:.5f}" for edge in written),
            "resolution": f"{float(f'{self.resolution:.3g}'):g} m" if self.resolution else "",
            "options": ", ".join(f"{k}={str(v)[:60]}" for k, v in sorted(self.options.items())),
            "count": count and f"{'≥ ' * ('count' in self.partial)}{count} ({_(self.unit)})",
        }


class Row(NamedTuple):
    label: str
    old: str
    new: str
    is_mismatch: bool = False

    def __str__(self) -> str:
        return f"{self.label}: {self.old} → {self.new}"


@dataclass
class Comparison:
    old: Outline
    new: Outline
    mismatches: dict[str, str] = field(default_factory=dict)
    """A warning for each member of the outlines that does not go together."""

    @property
    def warnings(self) -> list[str]:
        return list(self.mismatches.values())

    def rows(self) -> list[Row]:
        labels = {
            "name": _("Dataset"),
            "data_type": _("Data type"),
            "crs": _("Coordinate system"),
            "heights": _("Height datum"),
            "extent": _("Extent (west, south, east, north)"),
            "resolution": _("Resolution"),
            "count": _("Count"),
            "options": _("Options"),
        }
        old, new = self.old.texts(), self.new.texts()
        return [
            Row(label, old[name] or "—", new[name] or "—", name in self.mismatches)
            for name, label in labels.items()
            if old[name] or new[name]
        ]

    def differences(self) -> list[Row]:
        """The rows below the names that differ, and the options that do."""
        old, new = self.old.options, self.new.options
        settings = (
            Row(name, str(old.get(name, "—"))[:60], str(new.get(name, "—"))[:60])
            for name in old | new
            if old.get(name) != new.get(name)
        )
        rows = (row for row in self.rows()[1:] if row.label != _("Options"))
        return [*(row for row in rows if row.old != row.new), *settings]

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Comparison":
        return cls(Outline(**stored["old"]), Outline(**stored["new"]), stored.get("mismatches", {}))


def compare(old: Outline, new: Outline, *, adds: bool = False) -> Comparison:
    """With `adds`, the new data joins the old, so it is no fault that it is less."""
    found = {"data_type": _other_type(old, new), "extent": _other_place(old, new, adds)}
    if not adds:
        found["heights"] = _other_heights(old, new)
        found["extent"] = found["extent"] or _shrunk(old, new)
        found |= {"resolution": _coarser(old, new), "count": _fewer(old, new)}
    return Comparison(old, new, {name: warning for name, warning in found.items() if warning})


def preview(served: Dataset, new: Dataset) -> Comparison:
    """Compare before the new data is prepared, and so before it is merged with anything."""
    kind = new.data_kind
    merges = new.status == Dataset.Status.DRAFT and kind.merges(new)
    adds = merges and not kind.measures(new).is_complete
    found = compare(Outline.of(served), Outline.of(new), adds=adds)
    found.mismatches |= lost_options(served, new)
    return found


def lost_options(served: Dataset, new: Dataset) -> dict[str, str]:
    """Options are not carried over, since the old data's coordinate system may not be the new's."""
    if served.kind != new.kind or served.pk == new.pk:
        return {}
    shown = options.concealed(served.options)
    lost = [
        f"{name}={str(shown[name])[:60]}"
        for name, value in served.options.items()
        if name not in new.options
        and not served.data_kind.merges(Dataset(kind=served.kind, options={name: value}))
    ]
    message = _("The old data was read with %s, and the new is not. Give that again if it holds.")
    return {"options": message % ", ".join(lost)} if lost else {}


def _other_type(old: Outline, new: Outline) -> str:
    if old.data_type == new.data_type:
        return ""
    return _("The data type changes from %(old)s to %(new)s.") % _both(old, new, "data_type")


def _other_heights(old: Outline, new: Outline) -> str:
    if old.geoid == new.geoid or old.data_type != new.data_type:
        return ""
    return _("The height datum or its grid changes, so the layer will rise or sink in 3D.")


def _other_place(old: Outline, new: Outline, adds: bool) -> str:
    if old.box is None:
        return ""
    if new.box is None:
        is_normal = adds or "extent" in new.partial
        return "" if is_normal else _("The new data has no place on the earth, as the old has.")
    reach = max(_NEAR, old.box.east - old.box.west, old.box.north - old.box.south) if adds else 0
    if antimeridian.overlaps(_widened(old.box, reach), new.box):
        return ""
    (west, south), (east, north) = old.box.centre, new.box.centre
    metres = systems.definition(systems.CGCS2000).get_geod().inv(west, south, east, north)[2]  # type: ignore[union-attr]
    message = _("The extents do not overlap: the new data lies %s km from the old.")
    return message % f"{metres / 1000:,.{1 if metres < 10_000 else 0}f}"


def _shrunk(old: Outline, new: Outline) -> str:
    common = old.box and new.box and antimeridian.intersection(old.box, new.box)
    if not (old.box and common) or "extent" in new.partial:
        return ""
    share = _area(common) / _area(old.box)
    if share >= _SMALLER:
        return ""
    return _("The new data covers only %s of the old extent.") % f"{share:.0%}"


def _coarser(old: Outline, new: Outline) -> str:
    if not (old.resolution and new.resolution and new.resolution > _COARSER * old.resolution):
        return ""
    message = _("The resolution is much coarser: %(new)s instead of %(old)s.")
    return message % _both(old, new, "resolution")


def _fewer(old: Outline, new: Outline) -> str:
    if old.count is None or new.count is None or old.unit != new.unit or "count" in new.partial:
        return ""
    if new.count >= _SMALLER * old.count:
        return ""
    message = _("There are far fewer %(unit)s: %(new)s instead of %(old)s.")
    return message % {"unit": _(old.unit), "old": f"{old.count:,}", "new": f"{new.count:,}"}


def _both(old: Outline, new: Outline, name: str) -> dict[str, str]:
    return {"old": old.texts()[name], "new": new.texts()[name]}


def _widened(box: Bounds, margin: float) -> Bounds:
    return Bounds(box.west - margin, box.south - margin, box.east + margin, box.north + margin)


def _area(box: Bounds) -> float:
    return (box.east - box.west) * (box.north - box.south)
