"""What a dataset's heights count from, and how they become heights above the ellipsoid."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy
from numpy.typing import ArrayLike

from realscene_core.crs import Floats
from realscene_core.errors import DataError
from realscene_core.georeference.definitions import definition
from realscene_core.georeference.geoid import Geoid, egm96

ELLIPSOID, NATIONAL, EGM96, UNKNOWN = "ellipsoid", "1985", "egm96", "unknown"
DATUMS = {
    NATIONAL: gettext_lazy("1985 national height datum"),
    ELLIPSOID: gettext_lazy("Ellipsoid"),
    EGM96: gettext_lazy("EGM96 geoid"),
    UNKNOWN: gettext_lazy("Not known: draw the heights as they are"),
}
_SPELLINGS = {
    NATIONAL: r"(国家|china|national|yellowsea)?(19)?85年?(国家|黄海|national)*"
    r"(高程|height)?(基准|系|系统|datum)?|epsg:5737",
    ELLIPSOID: r"(cgcs2000|wgs84)?(ellipsoid(al)?(height)?|大地高|椭球面?高?)",
    EGM96: r"egm96(geoid|height)?|epsg:5773",
    UNKNOWN: r"unknown",
}


def datum_named(text: str) -> str:
    """One of DATUMS; "" for any other text."""
    plain = re.sub(r"[\s_-]", "", unicodedata.normalize("NFKC", text)).lower()
    return next((key for key, form in _SPELLINGS.items() if re.fullmatch(form, plain)), "")


@lru_cache(maxsize=256)
def datum_in(crs: str) -> str:
    """The one of DATUMS that a coordinate system has, or ""."""
    system = definition(crs)
    if any(axis.name.lower() == "ellipsoidal height" for axis in system.axis_info):
        return ELLIPSOID
    parts = system.sub_crs_list[1:]
    names = (name for each in parts for name in (each.name, f"EPSG:{each.to_epsg()}"))
    return next(filter(None, map(datum_named, names)), "")


def datum_label(datum: str) -> str:
    return str(DATUMS.get(datum, datum))


@dataclass(frozen=True)
class Heights:
    datum: str = ""
    """Of the values that are served; "" if it is not known."""
    geoid: Geoid | None = None
    """Without one, heights are drawn as they are."""

    def lift(self, longitude: ArrayLike, latitude: ArrayLike) -> Floats:
        """What to add for a height above the ellipsoid. A place outside the grid is a DataError."""
        x, y = np.broadcast_arrays(np.asarray(longitude, float), np.asarray(latitude, float))
        if self.geoid is None:
            return np.zeros(x.shape)
        lifts = self.geoid.at(x, y)
        # A point that has no place is another fault, which its reader reports.
        if (missed := np.isnan(lifts) & np.isfinite(x) & np.isfinite(y)).any():
            raise self.outside(float(x[missed][0]), float(y[missed][0]))
        return lifts

    def outside(self, longitude: float, latitude: float) -> DataError:
        if self.geoid is egm96():
            message = _(
                "The data at longitude %(x).4f, latitude %(y).4f lies outside the geoid that comes "
                "with realscene (73–136° E, 3–54° N). Give a grid that covers it (--option "
                "geoid=FILE), or height_datum=ellipsoid or unknown."
            )
        else:
            message = _(
                "The data at longitude %(x).4f, latitude %(y).4f lies outside the geoid grid. Give "
                "a grid that covers all of the data."
            )
        return DataError(message % {"x": longitude, "y": latitude})
