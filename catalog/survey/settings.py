"""Options that were given for a whole delivery, as each of its datasets takes them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from django.utils.translation import gettext as _

from catalog import kinds, options
from catalog.georeferencing import confidential
from catalog.georeferencing.fields import SHIFT_OPTIONS
from catalog.models import Dataset
from catalog.survey.claims import Claim
from realscene_core import crs
from realscene_core.georeference import Method

if TYPE_CHECKING:
    from catalog.survey.plans import Proposal

Settings = dict[str, Any]
_GIVEN = (Method.THREE, Method.SEVEN)


def describe_with(
    proposal: "Proposal", claim: Claim, owner: Dataset, given: Mapping[str, Any]
) -> None:
    """One coordinate system for all would misplace those that state their own, so it only fills in.

    Likewise a shift goes only to data that needs one, and a column only to data that has it.
    """

    def works(settings: Settings) -> bool:
        proposal.options = options.without_blanks(settings | claimed)
        proposal.describe(owner)
        return not proposal.problem

    claimed, given = proposal.options, options.without_blanks(given)
    trial = proposal.trial(owner) if given else None
    fields = trial.data_kind.option_fields(trial) if trial else {}
    own = {name: value for name, value in given.items() if name in fields}
    columns = {name: own.pop(name) for name in list(own) if name.startswith("field_")}
    shift = {name: own.pop(name) for name in SHIFT_OPTIONS if name in own}
    system = _system(own.pop("crs"), claim, "fallback_crs" in fields) if "crs" in own else {}
    placings = list(_placings(system, shift))
    tries = [own | some | placing for some in (columns, {}) for placing in placings]
    if not any(map(works, [each for at, each in enumerate(tries) if each not in tries[:at]])):
        if tries[1:]:
            works(own | columns | system | shift)
        return
    settled = proposal.options
    if "crs" in given and "crs" in fields and "crs" not in settled:
        if _is_in_saved_system(proposal, claim, given["crs"]):
            works(settled := settled | {"crs": given["crs"]})
        elif not shift and proposal.facts.unshifted:
            message = _("--crs %s is not used for it, since its files state another system.")
            proposal.guesses.append(message % given["crs"][:60])
    if shift and proposal.facts.unshifted:
        works(settled := settled | shift | (system if "plane_shift" in shift else {}))
    if columns.keys() - settled.keys() and not proposal.problem:
        usable = {name: value for name, value in columns.items() if works(settled | {name: value})}
        works(settled | usable)
    if trial and given.keys() - fields.keys() - {"crs"}:
        trial.found = proposal.found
        building = options.building_fields(trial, kinds.offerings_for(trial))
        proposal.options |= {n: v for n, v in given.items() if n in building and n not in fields}


def _system(name: str, claim: Claim, has_fallback: bool) -> Settings:
    """Where some files state another system, it is for the rest of them only."""
    saved = crs.find_saved(name)
    if claim.systems - {saved.georeference.crs if saved else crs.resolve_source(name)}:
        return {"fallback_crs": name} if has_fallback and not saved else {}
    return {"crs": name}


def _is_in_saved_system(proposal: "Proposal", claim: Claim, name: str) -> bool:
    """Files that state a saved system's projection still need its shift, and its secrecy."""
    saved, facts = crs.find_saved(name), proposal.facts
    if not (saved and facts.crs and len(facts.operations) == 1):
        return False
    stated = {facts.crs, *claim.systems}
    return all(confidential.is_same_projection(each, saved.georeference) for each in stated)


def _placings(system: Settings, shift: Settings) -> Iterator[Settings]:
    """In the order of trying. A datum shift is not for a system that is on CGCS2000."""
    yield {}
    yield system | shift
    if not shift.keys() & {"plane_shift", "control_points"}:
        yield system


def refuse_shared_shift(proposals: Sequence["Proposal"]) -> None:
    """Parameters hold for one datum, and nothing tells which of several they were meant for."""
    shifted = {
        (proposal.id, each["datum"])
        for proposal in proposals
        for each in proposal.facts.operations
        if each["method"] in _GIVEN and proposal.options.keys() & {*SHIFT_OPTIONS}
    }
    if len(datums := sorted({datum for _id, datum in shifted})) > 1:
        message = _(
            "The delivery has data on %s, and one shift cannot hold for all. Publish each datum's "
            "data separately (--skip)."
        )
        for proposal in proposals:
            if any(number == proposal.id for number, _datum in shifted):
                proposal.found, proposal.problem = {}, message % ", ".join(datums)
