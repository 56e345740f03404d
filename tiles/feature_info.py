"""GetFeatureInfo's replies, for WMTS and WMS."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from django.template.loader import render_to_string
from django.utils.translation import gettext as _

from catalog.models import Layer
from realscene_core.errors import InvalidParameter, NotAcceptable, excerpt
from realscene_core.grids import View
from realscene_core.lanes import querying
from realscene_core.params import Params
from realscene_core.replies import JSON, Reply, dump_json
from tiles.sources import Variant

MAX_FEATURES = 1000

Feature = dict[str, Any]
Findings = list[tuple[Layer, list[Feature]]]


def reply(
    params: Params, view: View, layers: Sequence[tuple[Layer, Variant]], default_count: int
) -> Reply:
    """What lies at the pixel that the parameters name, layer by layer."""
    media_type = _requested_format(params)
    column = _pixel(params, params.spelling("i", "x"), view.width)
    row = _pixel(params, params.spelling("j", "y"), view.height)
    wanted = params.integer(params.spelling("feature_count", "featureCount"), default_count, low=1)
    count = min(wanted, MAX_FEATURES)

    def identify() -> Findings:
        return [
            (layer, layer.source.features_at(view, column, row, variant)[:count])
            for layer, variant in layers
        ]

    body = FORMATS[media_type](querying.run(identify))
    return Reply(body, media_type + "; charset=utf-8" * media_type.startswith("text/"))


def _requested_format(params: Params) -> str:
    name = params.spelling("info_format", "infoFormat")
    wanted = params.text(name, JSON).lower().partition(";")[0].replace(" ", "+")
    for media_type in FORMATS:
        if wanted in (media_type, media_type.partition("/")[2]):
            return media_type
    message = _("%(name)s %(value)s cannot be made; use one of: %(choices)s.")
    names = {"name": name, "value": excerpt(params.text(name)), "choices": ", ".join(FORMATS)}
    raise NotAcceptable(message % names, locator=name)


def _pixel(params: Params, name: str, size: int) -> int:
    # Leaflet and Cesium may send fractions.
    value = params.number(name)
    if not 0 <= value < size:
        reason = _("the picture has pixels 0 to %d.") % (size - 1)
        raise InvalidParameter(name, reason, ogc_code="PointIJOutOfRange")
    return int(value)


def _json(findings: Findings) -> bytes:
    features = [{**each, "layer": layer.name} for layer, found in findings for each in found]
    return dump_json({"type": "FeatureCollection", "features": features})


def _html(findings: Findings) -> bytes:
    tables = [(layer.label, _rows(each)) for layer, found in findings for each in found]
    return render_to_string("maps/feature_info.html", {"tables": tables}).encode()


def _text(findings: Findings) -> bytes:
    blocks = (
        "\n".join([layer.name, *(f"  {name} = {value}" for name, value in _rows(each)), ""])
        for layer, found in findings
        for each in found
    )
    return "\n".join(blocks).encode()


def _rows(feature: Feature) -> Iterable[tuple[str, str]]:
    return [(name, _shown(value)) for name, value in (feature.get("properties") or {}).items()]


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_shown, value))
    if isinstance(value, dict | bool):
        return dump_json(value).decode()
    return "" if value is None else str(value)


FORMATS: dict[str, Callable[[Findings], bytes]] = {
    JSON: _json,
    "application/geo+json": _json,
    "text/html": _html,
    "text/plain": _text,
}
