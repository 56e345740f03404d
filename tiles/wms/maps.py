"""Read a GetMap request, and draw its layers into one picture."""

import math
import re
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

from django.utils.translation import gettext as _
from PIL import Image

from catalog.calls import Call
from catalog.models import Layer
from realscene_core import crs, images
from realscene_core.crs import Bounds
from realscene_core.errors import InvalidParameter, excerpt
from realscene_core.grids import View
from realscene_core.params import Params
from realscene_core.replies import Reply
from tiles.sources import Variant, part_of
from tiles.wms.versions import requested_version

MAX_SIDE = 4096
MAX_LAYERS = 32

# A larger map is drawn in blocks, which bounds the memory that a layer needs for it.
_BLOCK = 1024
_LARGEST_COORDINATE = 1e10
_COLOUR = re.compile(r"(?:0x|#)?([0-9a-f]{6})", re.IGNORECASE)

Styled = tuple[Layer, Variant]


class Output(NamedTuple):
    width: int
    height: int
    format: str
    background: tuple[int, ...]
    """RGBA."""

    @property
    def is_large(self) -> bool:
        return self.width * self.height > MAX_SIDE**2 // 4

    def canvas(self) -> Image.Image:
        return Image.new("RGBA", (self.width, self.height), self.background)

    def reply(self, picture: Image.Image) -> Reply:
        return Reply(images.encode(picture, self.format), images.MEDIA_TYPES[self.format])


def requested_output(params: Params) -> Output:
    # GeoServer's clients ask for image/png8.
    wanted = params.text("format").removesuffix("8")
    format_name = images.choose_format(wanted, images.PICTURE_FORMATS)
    colour = _COLOUR.fullmatch(params.text("bgcolor", "0xFFFFFF"))
    if colour is None:
        reason = _("%s is not a colour such as 0xFFFFFF.") % excerpt(params.text("bgcolor"))
        raise InvalidParameter("bgcolor", reason)
    is_clear = params.boolean("transparent") and format_name != "jpg"
    background = (*bytes.fromhex(colour[1]), 0 if is_clear else 255)
    return Output(*_requested_size(params), format_name, background)


def _requested_size(params: Params) -> tuple[int, int]:
    width, height = (params.integer(name, low=1, high=MAX_SIDE) for name in ("width", "height"))
    return width, height


def requested_view(params: Params) -> View:
    version = requested_version(params)
    parameter = params.spelling(version.crs_key.lower(), "crs", "srs")
    name = params.required(parameter)
    system = crs.resolve_parameter(parameter, name)
    bounds = version.ordered(_requested_box(params), name)
    if crs.is_geographic(system):
        # As the capabilities write an extent across 180°.
        bounds = Bounds.read(*bounds)
    least = 1e-11 * max(1, *map(abs, bounds))
    if bounds.width < least or bounds.north - bounds.south < least:
        raise InvalidParameter("bbox", _("each minimum must be less than its maximum."))
    if crs.is_geographic(system) and (bounds.south >= 90 or bounds.north <= -90):
        reason = _(
            "its latitudes lie beyond the poles. WMS 1.3.0 takes latitude first for EPSG:4490 and "
            "EPSG:4326, and 1.1.1 longitude first."
        )
        raise InvalidParameter("bbox", reason)
    return View(system, bounds, *_requested_size(params))


def _requested_box(params: Params) -> Bounds:
    numbers = params.items("bbox") or [params.required("bbox")]
    try:
        # The plus of an exponent arrives as a space where it was not escaped.
        box = Bounds(*(float(number.replace(" ", "+")) for number in numbers))
    except (ValueError, TypeError):
        box = Bounds(*[math.nan] * 4)
    if not all(abs(edge) <= _LARGEST_COORDINATE for edge in box):
        reason = _("%s is not four coordinates.") % excerpt(",".join(numbers))
        raise InvalidParameter("bbox", reason)
    return box


def requested_layers(call: Call, parameter: str = "layers") -> list[Styled]:
    """Bottom first. Each has the style that stands in its place in `styles`."""
    params = call.params
    for name in ("sld", "sld_body"):
        if name in params:
            raise InvalidParameter(name, _("SLD is not supported. Use the layer's named styles."))
    names, drawn = _listed(params, parameter), _listed(params, params.spelling("layers", parameter))
    styles = _listed(params, "styles") if "styles" in params else []
    if len(names) > MAX_LAYERS:
        raise InvalidParameter(parameter, _("a map has at most %d layers.") % MAX_LAYERS)
    if any(styles) and len(styles) != len(drawn):
        raise InvalidParameter("styles", _("give one style for each layer, or none."))
    if parameter != "layers":
        by_name = dict(zip(drawn, styles, strict=False))
        styles = [by_name.get(name, "") for name in names]
    styled = []
    for name, style in zip(names, styles if any(styles) else [""] * len(names), strict=True):
        layer = call.layer("WMS", name, parameter)
        styled.append((layer, layer.source.variant(Params(params.values | {"style": style}))))
    return styled


def _listed(params: Params, name: str) -> list[str]:
    """Unlike `Params.items`, this keeps empty places."""
    if isinstance(params.raw(name), list):
        return params.items(name) or [""]
    return [item.strip() for item in params.required(name).split(",")]


def draw(view: View, layers: Sequence[Styled], canvas: Image.Image) -> Image.Image:
    for left, top in product(range(0, view.width, _BLOCK), range(0, view.height, _BLOCK)):
        box = (left, top, min(left + _BLOCK, view.width), min(top + _BLOCK, view.height))
        for layer, variant in layers:
            if picture := layer.source.picture(part_of(view, box), variant):
                canvas.alpha_composite(picture.convert("RGBA"), (left, top))
    return canvas
