"""Columns that hold a row's coordinates from before a confidential shift.

Beside the shifted geometry, they would make every entity a control point.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from django.utils.translation import gettext as _

from realscene_core import angles, zones
from realscene_core import crs as systems

if TYPE_CHECKING:
    from entities.importing.plan import Part, Plan

_ROWS = 200
_NEAR_METRES = 1
_LAST_ZONE = 45


def withhold(part: "Part", plan: "Plan") -> None:
    if not (part.georeference and part.georeference.outward):
        return
    axes = [part.mapping[role] for role in "xyz"[: 3 if part.geocentric else 2] if part.has_axes]
    smaller = [column for columns in part.notation.smaller.values() for column in columns]
    part.withheld = list(dict.fromkeys([*axes, *smaller, *_copies(part)]))
    if part.withheld:
        message = _(
            "The columns %s are not published. They hold coordinates from before the shift, which "
            "would give its parameters away."
        )
        plan.notices.add(part.table.label, message % ", ".join(part.withheld))


def _copies(part: "Part") -> list[str]:
    """Those whose numbers lie within their own rows' shapes, such as a centroid's."""
    head = part.table.head
    boxes = shapely.bounds(part.shapes(head)[:_ROWS])
    near = _NEAR_METRES / systems.metres_per_unit(part.crs)
    low, high = boxes[:, :2] - near, boxes[:, 2:] + near

    def fits(cells: Any) -> list[bool]:
        values = np.array([angles.degrees(cell) for cell in cells[:_ROWS]], float)[:, None]
        known = np.isfinite(values[:, 0]) & (values[:, 0] != 0) & np.isfinite(boxes[:, 0])
        with np.errstate(invalid="ignore"):
            # An easting may have gained or lost its zone's number.
            numbers = np.round((values - low) / zones.MILLION).clip(-_LAST_ZONE, _LAST_ZONE)
            values = values - numbers * zones.MILLION * (1, 0)
        is_inside = ((values >= low) & (values <= high))[known]
        return list(is_inside.sum(axis=0) > 0.8 * known.sum())

    found = {column: fits(cells) for column, cells in head.columns.items()}
    is_pair = all(any(axes[at] for axes in found.values()) for at in (0, 1))
    return [column for column, axes in found.items() if is_pair and any(axes)]
