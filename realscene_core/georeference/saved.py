"""Systems that an administrator has saved by name. Their parameters stay out of their text."""

import re
from collections.abc import Callable
from typing import NamedTuple

from django.utils.translation import gettext as _
from pyproj import CRS

from realscene_core.errors import DataError, excerpt
from realscene_core.georeference import Georeference
from realscene_core.georeference.definitions import definition, horizontal

_MARK = re.compile(r'REMARK\["saved system [\w.-]+"\]\]$')
_PLANE = (
    'ENGCRS["local",EDATUM["Local datum"],CS[Cartesian,2],AXIS["easting (E)",east],'
    'AXIS["northing (N)",north],LENGTHUNIT["metre",1]]'
)


class Saved(NamedTuple):
    georeference: Georeference
    is_open: bool
    """Whether callers may use it."""


finders: list[Callable[[str], Saved | None]] = []
_handed_out: dict[str, Georeference] = {}


def find(name: str) -> Saved | None:
    found = next(filter(None, (finder(name) for finder in finders)), None)
    if found and found.georeference.shown:
        _handed_out[found.georeference.shown] = found.georeference
    return found


def stand_in(name: str, crs: str = "", revision: str = "") -> str:
    """A definition that tells only a name, and `crs` if that is given.

    With a saved system's `revision`, it leads back to that system's operation.
    """
    document = horizontal(definition(crs or _PLANE)).to_json_dict() | {"name": name}
    document.pop("remarks", None)
    remarks = {"remarks": f"saved system {revision}"} if revision else {}
    return str(CRS.from_json_dict(document | remarks).to_wkt())


def is_saved(text: str) -> bool:
    return text.endswith('"]]') and bool(_MARK.search(text[-100:]))


def behind(text: str) -> Georeference:
    """The operation of a stand-in. Of one that another process made, as it is saved now."""
    if known := _handed_out.get(text):
        return known
    name = definition(text).name
    if found := find(name):
        return found.georeference
    raise DataError(_("The saved coordinate system %s no longer exists.") % excerpt(name))
