"""Make one dataset of a survey, and account for all that is then left out."""

from collections import defaultdict
from pathlib import Path

from django.utils.translation import gettext as _

from catalog import kinds
from catalog.sources import Source, hidden_reason
from catalog.survey import ledger
from catalog.survey.claims import Claim
from catalog.survey.dividing import Survey
from catalog.survey.ledger import Ledger
from realscene_core.dictionaries import DATA_TYPES
from realscene_core.errors import DataError
from realscene_core.text import some

_MOST_WARNINGS, _MOST_NAMES, _MOST_REASONS = 40, 10, 5


def one_dataset(survey: Survey, stated: str) -> tuple[Claim, Ledger]:
    """The foremost claim, and a ledger of it together with its family."""
    first = min(_eligible(survey, stated), key=lambda claim: _rank(survey, claim))
    # An archive that was asked for, or that lies where the others do, may hold part of the data.
    for archive, fault in survey.faults.items():
        if archive in survey.asked_for or survey.origins.of(archive).depth < survey.depths.get(
            first, 0
        ):
            raise DataError(fault)
    taken = [first, *(claim for claim in survey.claims if _joins(survey, first, claim))]
    seen = {file for claim in taken for file in survey.seen_by(claim)}
    account = Ledger(
        read=ledger.references(file for file in survey.source.files if file in seen),
        warnings=list(dict.fromkeys(guess for claim in taken for guess in claim.guesses)),
        data_type=first.data_type,
    )
    if len(taken := list(dict.fromkeys(taken))) > 1 and any(claim.overlaps for claim in taken):
        message = _(
            "These are published as one, though they may cover the same ground: %s. "
            "If they should not be, select one of them, or use --all."
        )
        joined = [
            name for claim, name in zip(survey.claims, survey.names, strict=True) if claim in taken
        ]
        account.warnings.append(message % some(joined, _MOST_NAMES))
    _note_left_out(account, survey, taken, set() if first.sees_all else seen)
    return first, account


def _eligible(survey: Survey, stated: str) -> list[Claim]:
    able = [kind for kind in kinds.data_kinds() if stated in ("", *kind.data_types)]
    claims = [claim for claim in survey.claims if claim.kind in {kind.key for kind in able}]
    if claims:
        return [claim for claim in claims if claim.data_type in ("", stated)] or claims
    if stated and not survey.faults:
        # The user knows better, or else the kind can say best what is wrong.
        source = Source(survey.source.paths, survey.source.files)
        for kind in able:
            if kind.recognise(source, stated):
                return [Claim(source.files, kind=kind.key)]
    raise nothing_found(survey, stated)


def nothing_found(survey: Survey, stated: str = "") -> DataError:
    if survey.faults:
        return DataError(next(iter(survey.faults.values())))
    if not survey.source.files:
        return DataError(_("%s holds no files.") % survey.name)
    if stated:
        message = _("%(name)s is not %(type)s data in a format that can be published: %(formats)s.")
    else:
        message = _("The format of %(name)s is not known. Convert it to one of: %(formats)s.")
    able = (kind for kind in kinds.data_kinds() if stated in ("", *kind.data_types))
    formats = "; ".join(str(kind.formats) for kind in able)
    message %= {"name": survey.name, "type": DATA_TYPES.label(stated), "formats": formats}
    groups = list(_by_reason(survey.unused).items())[:_MOST_REASONS]
    return DataError(
        " ".join([*(f"{some(labels, _MOST_NAMES)}: {why}" for why, labels in groups), message])
    )


def _rank(survey: Survey, claim: Claim) -> tuple[int, ...]:
    return (
        not claim.files,
        claim.is_doubtful,
        claim.repeats is not None,
        survey.depths.get(claim, 0),
    )


def _joins(survey: Survey, first: Claim, other: Claim) -> bool:
    """What is packed beside loose data is more likely its backup than its rest."""
    alike = [(claim.kind, claim.data_type, claim.family) for claim in (first, other)]
    if first.family is None or alike[0] != alike[1] or other.repeats or other.is_doubtful:
        return False
    return bool(other.files) and survey.depths.get(other, 0) <= survey.depths.get(first, 0)


def _note_left_out(account: Ledger, survey: Survey, taken: list[Claim], seen: set[Path]) -> None:
    warnings = []
    for at, claim in enumerate(survey.claims):
        if claim in taken or (claim.files and seen.issuperset(claim.files)):
            continue
        reason = _("It belongs to another dataset, %s.") % survey.names[at]
        labels = survey.labels([file for file in claim.files if file not in seen])
        account.dropped += [[label, reason] for label in labels]
        message = _(
            "Left out: %(files)s. That is another dataset, %(name)s. "
            "Publish it by itself, or everything with --all."
        )
        name = survey.names[at]
        if claim.data_type:
            name = f"{name} ({DATA_TYPES.label(claim.data_type)})"
        main = [label.rstrip("/") or survey.name for label in survey.main_labels(claim)]
        warnings.append(message % {"files": some(main, _MOST_NAMES), "name": name})
    read = set(survey.labels(list(seen))) if survey.unused else set()
    unused = {label: reason for label, reason in survey.unused.items() if label not in read}
    account.dropped += map(list, unused.items())
    for reason, labels in _by_reason(unused).items():
        message = _("Left out: %(files)s. %(reason)s")
        warnings.append(message % {"files": some(labels, _MOST_NAMES), "reason": reason})
    account.warnings += warnings[:_MOST_WARNINGS]
    if len(warnings) > _MOST_WARNINGS:
        message = _("%d files in all are left out. The report and `realscene inspect` list them.")
        account.warnings.append(message % len(account.dropped))


def _by_reason(unused: dict[str, str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for label, reason in unused.items():
        groups[reason].append(label)
    groups.pop(hidden_reason(), None)
    return groups
