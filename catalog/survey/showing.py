"""A plan as text for a terminal."""

from collections import defaultdict
from collections.abc import Iterator

from django.utils.translation import gettext as _

from catalog.kinds import Facts
from catalog.survey.plans import Plan, Proposal
from realscene_core.text import printable

_FILES_SHOWN = 3


def lines(plan: Plan, is_full: bool) -> Iterator[str]:
    """Unless `is_full`, long lists of files are cut short."""
    for proposal in plan.datasets:
        yield from map(printable, _dataset(proposal, is_full))
        yield ""
    if not plan.datasets:
        yield _("No dataset was found.")
    yield from unused_lines(plan, is_full)


def _dataset(proposal: Proposal, is_full: bool) -> Iterator[str]:
    facts = proposal.facts
    about = filter(None, (proposal.data_type_label, facts.format, facts.crs_label[:60]))
    yield f"{proposal.name}: {', '.join(about)}"
    if facts.extent:
        yield "  " + _("Extent: %s") % ", ".join(f"{edge:.5f}" for edge in facts.extent.written)
    yield from (f"  {line}" for line in placing_lines(facts))
    yield "  " + _("Files: %d") % len(proposal.files)
    yield from _files(proposal.files, _FILES_SHOWN, is_full)
    if proposal.problem:
        yield "  " + _("Cannot be published yet: %s") % proposal.problem
    yield from ("  " + _("Warning: %s") % note for note in proposal.notes)


def placing_lines(facts: Facts) -> Iterator[str]:
    if sentences := facts.operation_sentences:
        yield f"{_('To CGCS2000')}: {' '.join(sentences)}"
    if facts.residuals:
        yield _("Residuals east, north and in all (m):")
    for each in facts.residuals:
        mark = _("outlier, left out") if each["outlier"] else ""
        numbers = f"{each['east']:+8.3f} {each['north']:+8.3f} {each['distance']:7.3f}"
        yield f"  {numbers}  {printable(each['name'])}  {mark}".rstrip()
    if facts.height_datum:
        yield f"{_('Height datum')}: {facts.height_sentence}"


def unused_lines(plan: Plan, is_full: bool = False) -> Iterator[str]:
    by_reason = defaultdict(list)
    for label, reason in plan.unused.items():
        by_reason[reason].append(label)
    if by_reason:
        yield _("Unused files: %d") % len(plan.unused)
    for reason, labels in by_reason.items():
        yield from map(printable, [f"  {reason}", *_files(labels, 20, is_full)])


def _files(labels: list[str], most: int, is_full: bool) -> Iterator[str]:
    shown = labels if is_full or len(labels) <= most + 1 else labels[:most]
    yield from (f"    {label}" for label in shown)
    if len(shown) < len(labels):
        yield "    " + _("and %d more") % (len(labels) - len(shown))
