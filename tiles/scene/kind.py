"""Ready-made 3D Tiles, I3S, S3M and M3D as a data kind."""

import posixpath
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from urllib.parse import quote

import orjson
from django import forms
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from catalog import storage
from catalog.kinds import (
    DataKind,
    Extraction,
    Facts,
    Fields,
    Selection,
    register_kind,
    register_offering,
)
from catalog.measures import FILES, Measures
from catalog.models import Dataset
from catalog.progress import Progress
from catalog.sources import Source
from catalog.survey.claims import Claim, Pool
from realscene_core import antimeridian, archives
from realscene_core.dictionaries import MESH, POINT_CLOUD
from realscene_core.errors import DataError, excerpt
from realscene_core.replies import dump_json
from realscene_core.text import storable
from tiles.scene import claiming, finding
from tiles.scene.crawling import Crawl, Fault
from tiles.scene.cutting import cut
from tiles.scene.entity_index import EntityCollector, EntityIndexWriter
from tiles.scene.finding import Found
from tiles.scene.formats import tiles3d
from tiles.scene.formats.base import parsing
from tiles.scene.inventory import Inventory, Member
from tiles.scene.offerings import SceneOffering
from tiles.scene.package import INVENTORY_NAME, OWN_ROOT_NAME, Package

REPORT_NAME = "broken-references.txt"
_COLUMN_OPTIONS = ("field_entityID", "field_classID")
_LISTED_FAULTS = 3


class Scene(DataKind):
    key = "scene"
    formats = "3D Tiles (folder, ZIP, .3tz), I3S (.slpk, folder), S3M, M3D"
    data_types = (MESH, POINT_CLOUD)
    priority = 10

    def recognise(self, source: Source, data_type: str) -> bool:
        return finding.is_scene(source)

    def claim(self, pool: Pool) -> Iterable[Claim]:
        return claiming.claims(pool)

    def option_fields(self, dataset: Dataset) -> Fields:
        fields: Fields = {
            "class_id": forms.CharField(
                label=gettext_lazy("Class code"),
                required=False,
                max_length=64,
                help_text=gettext_lazy("If all of it is of one class, so that classId finds it."),
            )
        }
        if dataset.details.get("model_type", "3dtiles") == "3dtiles":
            labels = (gettext_lazy("Property with entityID"), gettext_lazy("Property with classID"))
            for name, label in zip(_COLUMN_OPTIONS, labels, strict=True):
                help_text = gettext_lazy("Only if the features' property has another name.")
                fields[name] = forms.CharField(label=label, required=False, help_text=help_text)
        return fields

    def inspect(self, dataset: Dataset) -> Facts:
        return _describe(finding.find(dataset.source))

    def prepare(self, dataset: Dataset, progress: Progress) -> Facts:
        found = finding.find(dataset.source)
        if any(member.method != zipfile.ZIP_STORED for member in found.members):
            progress.log(_("Unpacking %s") % found.place.name)
            unpacked = dataset.folder / "unpacked"
            archives.extract_zip(found.place, unpacked, progress.part(0, 0.3).advance)
            found = finding.find(Source([unpacked]))
        facts = _describe(found)
        columns = [str(dataset.options.get(name, "")) for name in _COLUMN_OPTIONS]
        with EntityIndexWriter(dataset.folder) as index:
            entities = EntityCollector(index, *columns)
            crawl = Crawl(found.files, found.model, entities)
            crawl.run(found.roots, progress.part(0.3, 0.8))
            top = _top_folder(crawl)
            index.strip_folder(top)
        for column in columns:
            if column and column.lower() not in entities.found:
                raise DataError(_("No tile's features have a property %s.") % excerpt(column))
        _report(crawl, dataset.folder, facts)
        if index.tile_count:
            facts.summary.append((_("Tiles with entity or class codes"), str(index.tile_count)))
        progress.advance(0.8, _("Storing the files"))
        facts.details |= _store(found, crawl, top, dataset)
        # What would fail in a request must fail here.
        with parsing(found.roots[0].name):
            dump_json(found.model.capabilities(_package(dataset, facts.details), "", str))
        return facts

    def measures(self, dataset: Dataset) -> Measures:
        if "place" in dataset.details:
            return Measures(len(_package(dataset, dataset.details).files), FILES)
        # Inspection does not count the files of a tileset that was selected by itself.
        counted = [value for _label, value in dataset.facts.summary[1:] if value.isdecimal()]
        return Measures(int(counted[0]), FILES) if counted else Measures()

    def check_selection(self, dataset: Dataset, selection: Selection) -> bool:
        selection.params.choice("format", (dataset.details["model_type"],), None)
        return True

    def extract(
        self, dataset: Dataset, selection: Selection, folder: Path, progress: Progress
    ) -> Extraction:
        return cut(
            _package(dataset, dataset.details), dataset.extent, selection.area, folder, progress
        )


class ReadyMade(SceneOffering):
    kind = Scene.key

    def package(self, dataset: Dataset) -> Package:
        return _package(dataset, dataset.details)


def _package(dataset: Dataset, details: dict[str, Any]) -> Package:
    place, class_id = storage.resolve(details["place"]), dataset.options.get("class_id", "")
    return Package(details["model_type"], place, details["root"], dataset.folder, class_id)


def _describe(found: Found) -> Facts:
    outlines = []
    for root in found.roots:
        with parsing(root.name):
            outlines.append(found.model.outline(found.files, root))
    first = outlines[0]
    extents = [outline.extent for outline in outlines if outline.extent]
    facts = Facts(
        format=storable(f"{found.model.label} {first.version}"[:40]),
        data_type=POINT_CLOUD if first.is_point_cloud else MESH,
        crs=first.crs if extents else "",
        extent=antimeridian.union(extents) if extents else None,
        warnings=first.warnings,
        details={"model_type": found.model.model_type},
    )
    if len(outlines) > 1:
        facts.summary.append((_("Tilesets joined"), str(len(outlines))))
    else:
        facts.summary.append((_("Root document"), found.roots[0].name))
    if not found.is_bare:
        facts.summary.append((_("Files"), str(len(found.members))))
    if len(extents) < len(outlines):
        facts.warnings.append(
            _("The data has no place on the earth, so a globe will not show it where it belongs.")
        )
    return facts


def _top_folder(crawl: Crawl) -> str:
    """The deepest folder that holds everything referred to, with its final slash."""
    top = posixpath.commonpath({posixpath.dirname(name) for name in crawl.reached})
    return f"{top}/" if top else ""


def _store(found: Found, crawl: Crawl, top: str, dataset: Dataset) -> dict[str, str]:
    """Keep the files and list them; returns the details by which they are found again."""
    members = [
        member._replace(name=member.name.removeprefix(top))
        for member in found.members
        if member.name.startswith(top) and _belongs(member, found, crawl)
    ]
    if found.place.is_file():
        place = storage.keep(found.place, dataset)
    else:
        folder = found.place / top
        place = storage.keep(folder, dataset, (folder / member.name for member in members))
    Inventory.create(found.place, members, found.model.alias, dataset.folder / INVENTORY_NAME)
    roots = {root.name.removeprefix(top): root for root in found.roots}
    if len(roots) == 1:
        return {"place": place, "root": next(iter(roots))}
    with parsing(found.roots[0].name):
        joined = tiles3d.joining({quote(n): found.files.document(r) for n, r in roots.items()})
    (dataset.folder / OWN_ROOT_NAME).write_bytes(orjson.dumps(joined))
    is_taken = found.files.find(top + tiles3d.ROOT_NAME)
    return {"place": place, "root": "joined-tileset.json" if is_taken else tiles3d.ROOT_NAME}


def _belongs(member: Member, found: Found, crawl: Crawl) -> bool:
    is_needed = member.name in crawl.reached or member.name.lower().endswith(found.model.companions)
    return is_needed or not found.is_bare


def _report(crawl: Crawl, folder: Path, facts: Facts) -> None:
    for faults, message in (
        (crawl.broken, _("%(count)d references are broken: %(examples)s.")),
        (crawl.miscased, _("%(count)d references are in the wrong case, but work: %(examples)s.")),
    ):
        if faults:
            examples = "; ".join(map(_line, faults[:_LISTED_FAULTS])).rstrip(".。")
            facts.warnings.append(message % {"count": len(faults), "examples": examples})
    if crawl.not_utf8:
        message = _(
            "These tilesets are not UTF-8: %s. They are served as UTF-8, but a download may hold "
            "them as they are, which browsers misread."
        )
        facts.warnings.append(message % ", ".join(crawl.not_utf8[:_LISTED_FAULTS]))
    if faults := crawl.broken + crawl.miscased:
        lines = "".join(f"{_line(fault)}\n" for fault in faults)
        (folder / REPORT_NAME).write_text(lines, encoding="utf-8-sig", errors="replace")
        facts.reports.append(REPORT_NAME)


def _line(fault: Fault) -> str:
    if not fault.reference:
        return storable(fault.problem)
    return f"{fault.holder} → {excerpt(fault.reference, 300)} ({fault.problem})"


def register() -> None:
    register_kind(Scene())
    register_offering(ReadyMade())
