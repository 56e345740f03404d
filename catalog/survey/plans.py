"""The result of a survey as a plain value, which the admin, the API and the commands all show."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import orjson
from django.utils.translation import gettext as _

from catalog import jobs, kinds
from catalog.georeferencing import facts as georeferenced
from catalog.kinds import Facts
from catalog.models import Dataset
from catalog.progress import Progress
from catalog.sources import Source
from catalog.survey import ledger, names, settings
from catalog.survey.dividing import Survey
from realscene_core.crs import Bounds
from realscene_core.dictionaries import DATA_TYPES, MESH
from realscene_core.faults import is_panic, is_passing
from realscene_core.files import replacing

_NAME = "plan.json"
_FORMAT_WORDS = re.compile(
    r"(?<![a-z])(osgb|obj|gltf|glb|b3dm|3d ?_?tile|cesium|s3mb?|i3s|slpk|m3d|production[_ ]?\d*)s?"
    r"(?![a-z])|格式|[\W_]"
)


@dataclass(eq=False)
class Proposal:
    """One dataset of a selection."""

    id: int
    name: str
    kind: str
    data_type: str
    files: list[str]
    """Their paths in the selection."""
    read: list[str]
    """Stored references of all that it reads."""
    sample: list[str] = field(default_factory=list)
    """Those of `read` that are enough to tell its facts, if it has very many."""
    guesses: list[str] = field(default_factory=list)
    ticked: bool = True
    found: dict[str, Any] = field(default_factory=dict)
    problem: str = ""
    """Why it cannot be published as it is."""
    stated_type: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    service_types: list[str] = field(default_factory=list)
    """Empty for the default ones."""
    is_handed_on: bool = False

    @property
    def facts(self) -> Facts:
        return Facts.from_json(self.found)

    @property
    def data_type_label(self) -> str:
        return DATA_TYPES.label(self.data_type)

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys([*self.guesses, *self.facts.warnings]))

    def trial(self, owner: Dataset) -> Dataset:
        """As a dataset that can be looked at, but not saved."""
        dataset = Dataset(name=self.name, kind=self.kind, data_type=self.stated_type)
        dataset.options, dataset.found = dict(self.options), self.found
        files = ledger.files_of(self.sample or self.read)
        dataset.trial_source = Source(owner.selection.roots_of(files), files)
        dataset.trial_folder = owner.source_folder
        return dataset

    def describe(self, owner: Dataset) -> None:
        """Find its facts, or its problem. No fault of one dataset stops the survey."""
        self.found, self.problem = {}, ""
        trial = self.trial(owner)
        try:
            facts = trial.data_kind.inspect(trial)
            georeferenced.complete(trial, facts)
        except BaseException as error:
            is_fault = isinstance(error, Exception) or is_panic(error)
            if not is_fault or is_passing(error):
                raise
            self.problem = jobs.explain(error)
            return
        self.data_type = facts.data_type = self.stated_type or self.data_type or facts.data_type
        self.found = facts.to_json()

    def to_json(self) -> dict[str, Any]:
        facts = self.facts
        return {
            "name": self.name,
            "dataType": self.data_type or kinds.data_kind(self.kind).data_types[0],
            "format": facts.format,
            "crs": facts.public_crs or None,
            "operations": [
                {name: each[name] for name in ("datum", "method", "title", "accuracy")}
                for each in facts.operations
            ],
            "residuals": facts.residuals,
            "heightDatum": facts.height_datum or None,
            "extent": facts.extent and facts.extent.written,
            "files": self.files,
            "warnings": [self.problem, *self.notes] if self.problem else self.notes,
        }


@dataclass
class Plan:
    name: str
    datasets: list[Proposal]
    unused: dict[str, str]
    """The reasons, by path in the selection."""
    faults: list[str] = field(default_factory=list)
    """About archives that could not be opened, and sheets that have lost a file."""

    def to_json(self) -> dict[str, Any]:
        return {
            "datasets": [proposal.to_json() for proposal in self.datasets],
            "unused": [{"file": file, "reason": reason} for file, reason in self.unused.items()],
        }

    def save(self, owner: Dataset) -> None:
        with replacing(owner.source_folder / _NAME) as temporary:
            temporary.write_bytes(orjson.dumps(self))


def load(owner: Dataset) -> Plan | None:
    try:
        stored = orjson.loads((owner.source_folder / _NAME).read_bytes())
    except FileNotFoundError:
        return None
    return Plan(**{**stored, "datasets": [Proposal(**each) for each in stored["datasets"]]})


def of_draft(owner: Dataset) -> Plan | None:
    return load(owner) if owner.status == Dataset.Status.DRAFT else None


def remove(owner: Dataset) -> None:
    (owner.source_folder / _NAME).unlink(missing_ok=True)


def proposed(survey: Survey) -> Plan:
    """The plan without its datasets' facts."""
    datasets = [
        Proposal(
            id=number,
            name=name,
            kind=claim.kind,
            data_type=claim.data_type,
            files=sorted(survey.labels(claim.files)),
            read=ledger.references(_in_order(survey.seen_by(claim))),
            sample=ledger.references([*claim.sample, *claim.shared] if claim.sample else []),
            guesses=list(claim.guesses),
            options=dict(claim.options),
        )
        for number, (claim, name) in enumerate(zip(survey.claims, survey.names, strict=True), 1)
    ]
    for claim, proposal in zip(survey.claims, datasets, strict=True):
        if not claim.files:
            message = _("It is part of %s, which is listed with another dataset.")
            proposal.guesses.append(message % ", ".join(survey.labels(claim.shared[:3])))
        if claim.repeats and claim.repeats in survey.claims:
            _untick(proposal, datasets[survey.claims.index(claim.repeats)])
    faults = list(dict.fromkeys([*survey.faults.values(), *survey.losses]))
    return Plan(names.stem(survey.name), datasets, survey.unused, faults)


def _in_order(files: list[Path]) -> list[Path]:
    """As a listing has them: a folder's files before its subfolders."""
    return sorted(files, key=lambda file: "\0".join(str(file).rsplit("/", 1)).replace("/", "\1"))


def make(
    survey: Survey, owner: Dataset, progress: Progress, given: Mapping[str, Any] | None = None
) -> Plan:
    """`given` holds options for whichever datasets have them."""
    plan = proposed(survey)
    for done, (proposal, claim) in enumerate(zip(plan.datasets, survey.claims, strict=True)):
        progress.advance(done / len(plan.datasets), _("Looking at %s") % proposal.name)
        settings.describe_with(proposal, claim, owner, given or {})
    _untick_repeated_meshes([each for each in plan.datasets if each.data_type == MESH])
    return plan


def _untick_repeated_meshes(meshes: list[Proposal]) -> None:
    """Of one model in several formats, the one that the kinds put first is ticked."""
    kept: list[tuple[Proposal, str]] = []
    for mesh in sorted(meshes, key=lambda each: bool(each.problem)):
        place = _FORMAT_WORDS.sub("", _home_of(mesh).lower().removesuffix("data"))
        same = (
            other
            for other, other_place in kept
            if other.facts.format != mesh.facts.format
            if _is_same_model(mesh.facts.extent, other.facts.extent, place == other_place)
        )
        if other := next(same, None):
            _untick(mesh, other)
        elif mesh.ticked:
            kept.append((mesh, place))


def _home_of(mesh: Proposal) -> str:
    top = names.top_of(mesh.files or [""])
    return f"{top}/{names.stem(mesh.files[0])}" if len(mesh.files) == 1 else top


def _is_same_model(one: Bounds | None, other: Bounds | None, is_named_alike: bool) -> bool:
    """A quick look reads only part of a model, so like names make up for extents that differ."""
    if not one or not other:
        return is_named_alike
    if is_named_alike:
        return max(abs(a - b) for a, b in zip(one.centre, other.centre, strict=True)) < 0.2
    common = one.intersection(other)
    return common is not None and _area(common) > 0.5 * max(_area(one), _area(other))


def _area(bounds: Bounds) -> float:
    return (bounds.east - bounds.west) * (bounds.north - bounds.south)


def _untick(proposal: Proposal, better: Proposal) -> None:
    if proposal.ticked:
        proposal.guesses.append(_("It seems to be %s in another format.") % better.name)
    proposal.ticked = False
