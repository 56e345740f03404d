"""What a user has said of a dataset's place: in its options, or in a saved system."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from django.utils.translation import gettext as _

from catalog import options, storage
from catalog.georeferencing import control_points
from catalog.georeferencing.control_points import Pairs
from catalog.georeferencing.fields import COORDINATE_FRAME, NORTH_FIRST, numbers_in, position_fields
from realscene_core import crs as systems
from realscene_core.errors import DataError, InvalidParameter
from realscene_core.georeference.pipelines import ARC_SECOND, Plane

_SERVES = {
    "shift_convention": "datum_shift",
    "plane_axes": "plane_shift",
    "control_fit": "control_points",
}


@dataclass(frozen=True)
class Parameters:
    crs: str = ""
    """Resolved. It takes the place of what the files state."""
    fallback: str = ""
    helmert: tuple[float, ...] | None = field(default=None, repr=False)
    """Seven, by the position-vector convention."""
    plane: Plane | None = field(default=None, repr=False)
    is_north_first: bool = False
    """How the user writes the coordinates of a local system."""
    pairs: Pairs | None = None
    fit: str = ""
    title: str = ""
    """The name of the saved system that they come from."""
    accuracy: float | None = None

    @property
    def shifts(self) -> bool:
        return bool(self.helmert or self.plane or self.pairs)


def of_options(values: Mapping[str, Any]) -> Parameters:
    """Options may still be raw text, and those of other fields are passed over."""
    from catalog.georeferencing.saved_systems import parameters_named

    fields = position_fields()
    stated = options.clean(fields, {name: values.get(name) for name in fields})
    file = stated.get("control_points")
    own = of_values(stated, control_points.read(storage.resolve(file)) if file else None)
    fallback = stated.get("fallback_crs", "")
    if fallback and parameters_named(fallback):
        raise InvalidParameter("fallback_crs", _("a saved system holds for all files, or none."))
    if not (system := parameters_named(stated.get("crs", ""))):
        crs = stated.get("crs", "") and systems.resolve_source(stated["crs"])
        return replace(own, crs=crs, fallback=fallback and systems.resolve_source(fallback))
    if system.shifts and own.shifts:
        message = _("The saved system %s has parameters of its own, so give no others.")
        raise DataError(message % system.title)
    return replace(own, crs=system.crs, title=system.title) if own.shifts else system


def of_values(stated: Mapping[str, Any], pairs: Pairs | None) -> Parameters:
    """From cleaned values of the shift fields."""
    given = {name for name, value in {**stated, "control_points": pairs}.items() if value}
    for name, served in _SERVES.items():
        if name in given and served not in given:
            raise InvalidParameter(name, _("it goes only with %s.") % served)
    if pairs and given & {"datum_shift", "plane_shift"}:
        raise DataError(_("Give either parameters or control points, not both."))
    helmert = plane = None
    is_north_first = pairs.is_north_first if pairs else stated.get("plane_axes") == NORTH_FIRST
    if "datum_shift" in given:
        dx, dy, dz, *turns, scale = (*numbers_in(stated["datum_shift"]), 0, 0, 0, 0)[:7]
        sign = -1 if stated.get("shift_convention") == COORDINATE_FRAME else 1
        helmert = (dx, dy, dz, *(sign * turn for turn in turns), scale)
    if "plane_shift" in given:
        dx, dy, turn, scale = numbers_in(stated["plane_shift"])
        dx, dy, turn = (dy, dx, -turn) if is_north_first else (dx, dy, turn)
        # Programs print this scale as a factor just as often.
        factor = scale if abs(scale - 1) <= 0.01 else 1 + scale / 1e6
        angle = turn * ARC_SECOND
        plane = Plane(dx, dy, factor * math.cos(angle), factor * math.sin(angle))
    return Parameters(
        "", "", helmert, plane, is_north_first, pairs, stated.get("control_fit") or ""
    )
