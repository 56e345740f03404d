"""A MapLibre style that draws a WVTS layer with its symbols."""

from collections.abc import Mapping
from typing import Any

from catalog.models import Layer
from tiles.vector import symbols
from tiles.vector.symbols import Symbol

Document = dict[str, Any]

_SOURCE_MEMBERS = ("tiles", "minzoom", "maxzoom", "bounds", "attribution")
_CLASS = ["get", "classID"]
_NAME = ["to-string", ["coalesce", ["get", "entityName"], ["get", "name"], ""]]
_ORDER = ("fill", "line", "circle", "symbol")


def style_of(layer: Layer, tilejson: Document) -> Document:
    """Entities are styled by class, and stored tiles by the layers in them."""
    layers = []
    for name in (each["id"] for each in tilejson["vector_layers"]):
        codes = layer.source.styled_codes(name)
        by_code = {code: symbols.symbol_for(code, layer.style) for code in codes}
        for suffix, drawing in _drawings(by_code, layer.style).items():
            layers.append(
                {"id": f"{name}-{suffix}", "source": layer.name, "source-layer": name, **drawing}
            )
    source = {member: tilejson[member] for member in _SOURCE_MEMBERS if member in tilejson}
    longitude, latitude, zoom = tilejson["center"]
    return {
        "version": 8,
        "name": layer.label,
        "center": [longitude, latitude],
        # TileJSON's level fits the layer into two small tiles, and MapLibre's are twice as large.
        "zoom": max(zoom - 1, tilejson["minzoom"]),
        "sources": {layer.name: {"type": "vector", **source}},
        "layers": sorted(layers, key=lambda each: _ORDER.index(each["type"])),
    }


def _drawings(by_code: dict[str, Symbol], style: Mapping[str, Any]) -> dict[str, Document]:
    drawn = {code: symbol for code, symbol in by_code.items() if symbol.visible}
    if not drawn:
        return {}
    hidden = [code for code in by_code if code not in drawn]

    def member(name: str) -> Any:
        return _by_class({code: getattr(symbol, name) for code, symbol in drawn.items()})

    def only(*types: str) -> list[Any]:
        condition = ["match", ["geometry-type"], [*types], True, False]
        return ["all", condition, ["match", _CLASS, hidden, False, True]] if hidden else condition

    order = _by_class({code: position for position, code in enumerate(drawn)})
    radius = _by_class({code: symbol.size / 2 for code, symbol in drawn.items()})
    drawings = {
        "fill": {
            "type": "fill",
            "filter": only("Polygon"),
            "layout": {"fill-sort-key": order},
            "paint": {"fill-color": member("fill"), "fill-opacity": member("opacity")},
        },
        "line": {
            "type": "line",
            "filter": only("Polygon", "LineString"),
            "layout": {"line-sort-key": order, "line-join": "round", "line-cap": "round"},
            "paint": {"line-color": member("stroke"), "line-width": member("width")},
        },
        "point": {
            "type": "circle",
            "filter": only("Point"),
            "layout": {"circle-sort-key": order},
            "paint": {
                "circle-color": member("fill"),
                "circle-radius": radius,
                "circle-stroke-color": member("stroke"),
                "circle-stroke-width": member("width"),
            },
        },
    }
    if style.get("labels"):
        size = style.get("label_size", symbols.LABEL_SIZE)
        below = max(symbol.size / 2 + symbol.width for symbol in drawn.values()) / size
        for suffix, kind, layout in (
            ("area-label", "Polygon", {}),
            ("line-label", "LineString", {"symbol-placement": "line"}),
            ("point-label", "Point", {"text-anchor": "top", "text-offset": [0, below]}),
        ):
            drawings[suffix] = {"filter": only(kind), **_labels(size, layout)}
    return drawings


def _labels(size: int, layout: Document) -> Document:
    """The style names no glyph server, so the browser's own fonts are used."""
    return {
        "type": "symbol",
        "layout": {
            "text-field": _NAME,
            "text-font": ["sans-serif"],
            "text-size": size,
            "text-padding": 12,
            **layout,
        },
        "paint": {
            "text-color": symbols.LABEL_COLOUR,
            "text-halo-color": symbols.HALO_COLOUR,
            "text-halo-width": 1.5,
        },
    }


def _by_class(values: dict[str, Any]) -> Any:
    """An expression for a value that depends on the class."""
    codes: dict[Any, list[str]] = {}
    for code, value in values.items():
        codes.setdefault(value, []).append(code)
    *others, last = codes
    branches = [part for value in others for part in (codes[value], value)]
    return ["match", _CLASS, *branches, last] if branches else last
