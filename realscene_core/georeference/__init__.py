"""The one operation by which a dataset's coordinates reach CGCS2000."""

from dataclasses import dataclass, field, fields
from enum import StrEnum
from typing import Any


class Method(StrEnum):
    SAME = "same"
    """The datum is CGCS2000, or agrees with it."""
    NONE = "none"
    """No shift is known, so longitudes and latitudes are kept."""
    REGISTRY = "registry"
    STATED = "stated"
    """By a TOWGS84 or a grid in the definition."""
    THREE = "three"
    SEVEN = "seven"
    PLANE = "plane"


@dataclass(frozen=True)
class Georeference:
    """`crs.transform` takes one wherever it takes a CRS."""

    crs: str
    """Gives the coordinates' units and projection, and never holds a shift."""
    method: str = Method.SAME
    pipeline: str = field(default="", repr=False)
    """PROJ's steps to CGCS2000 degrees; "" where undoing the projection is all."""
    title: str = ""
    """The name of the registry's operation, or of the saved system."""
    accuracy: float | None = None
    """In metres."""
    points: int = 0
    """How many control points it was fitted to."""
    outward: str = ""
    """Set if the operation is confidential: the system on CGCS2000 that downloads are given in."""
    shown: str = ""
    """What stands for `crs` in public, where that is confidential too or tells only a part."""

    @property
    def public_crs(self) -> str:
        return self.shown or self.crs

    def to_json(self) -> dict[str, Any]:
        values = ((each, getattr(self, each.name)) for each in fields(self))
        return {each.name: value for each, value in values if value != each.default}
