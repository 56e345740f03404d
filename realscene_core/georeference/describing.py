"""Operations as people read them. Nothing here gives a parameter away."""

from collections.abc import Iterable
from typing import Any

from django.utils.translation import gettext as _

from realscene_core import crs as systems
from realscene_core.georeference import Georeference, Method
from realscene_core.georeference.definitions import Datum, datum_name
from realscene_core.georeference.heights import EGM96, datum_label

Operation = dict[str, Any]
"""Its `method`, `datum`, `title`, `accuracy`, `points` and `outward`, as in a Georeference."""


def listed(georeferences: Iterable[Georeference]) -> list[Operation]:
    """Zones that share an operation are one entry."""
    found: dict[tuple[object, ...], Operation] = {}
    for each in dict.fromkeys(georeferences):
        operation = {
            "method": str(each.method),
            "datum": datum_name(each.crs),
            "title": each.title,
            "accuracy": each.accuracy and round(each.accuracy, 4),
            "points": each.points,
        }
        found.setdefault(tuple(operation.values()), operation | {"outward": each.outward})
    return list(found.values())


def _datum(operation: Operation) -> str:
    names = {Datum.BEIJING.value: _("Beijing 1954"), Datum.XIAN.value: _("Xian 1980 (Xi'an 80)")}
    return str(names.get(operation["datum"], operation["datum"]))


def sentence(operation: Operation) -> str:
    method, accuracy, title = operation["method"], operation["accuracy"], operation["title"]
    wordings: dict[str, str] = {
        Method.SAME: _("%(datum)s is taken as CGCS2000, with no shift."),
        Method.NONE: _(
            "%(datum)s is not shifted, since no operation is known. Accuracy: unknown, and "
            "often 50 to 150 m."
        ),
        Method.REGISTRY: _("%(datum)s is shifted by EPSG's operation %(title)s."),
        Method.STATED: _("%(datum)s is shifted as its definition states (TOWGS84)."),
        Method.THREE: _("%(datum)s is shifted by three parameters."),
        Method.SEVEN: _("%(datum)s is shifted by seven parameters."),
        Method.PLANE: _("Four plane parameters lead to %(datum)s."),
    }
    parts = [wordings[method] % {"datum": _datum(operation), "title": title}]
    if method == Method.SAME and operation["datum"] == Datum.CGCS2000.value:
        parts = [_("The datum is CGCS2000, so there is no shift.")]
    if operation["points"]:
        parts.append(_("They are fitted to %d control points.") % operation["points"])
    if title and method != Method.REGISTRY:
        parts.append(_("The system is saved as %s.") % title)
    if accuracy is not None:
        parts.append(_("Accuracy: %s m.") % f"{max(accuracy, 0.001):.2g}")
    elif method == Method.SAME:
        parts.append(_("Accuracy: that of the data."))
    elif method != Method.NONE:
        parts.append(_("Accuracy: that of the parameters, which is not stated."))
    return " ".join(parts)


def unknown_shift(operation: Operation, takes_parameters: bool) -> str:
    message = _(
        "The data is on the datum %s, and no shift to CGCS2000 is known. It is published "
        "unshifted, and may lie 100 m or more from its true place."
    )
    if takes_parameters:
        remedy = _(
            "Give the bureau's parameters (--option datum_shift=dx,dy,dz[,rx,ry,rz,ppm]), control "
            "points (--option control_points=FILE), or the name of a saved system (--crs NAME)."
        )
    else:
        remedy = _("This format is served as it is, so convert it to CGCS2000 first.")
    return f"{message % _datum(operation)} {remedy}"


def outward_sentence(operation: Operation) -> str:
    if not operation.get("is_downloadable", True):
        return _("The parameters are confidential, so the tiles cannot be downloaded.")
    message = _(
        "The parameters are confidential, so downloads are on CGCS2000: "
        "rasters and point clouds in %s."
    )
    return message % systems.label(operation["outward"])


def height_sentence(datum: str, geoid: str | None) -> str:
    if geoid == EGM96:
        message = _("%s. In 3D it is converted with EGM96, which is approximate: to 1 or 2 m.")
    elif geoid:
        message = _("%s. In 3D it is converted with the bureau's own geoid grid.")
    else:
        return datum_label(datum)
    return message % datum_label(datum)
