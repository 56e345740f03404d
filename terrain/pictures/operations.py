"""GetLegendGraphic (§8.4.6), and the picture that its `url` names."""

import base64
from dataclasses import dataclass

from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from catalog.calls import Call
from catalog.registry import Operation, Route, register_operation, register_route
from realscene_core import images
from realscene_core.errors import InvalidParameter
from realscene_core.lanes import rendering
from realscene_core.replies import Reply, envelope
from terrain.layers import named_source
from terrain.pictures import legend
from terrain.pictures.relief import HILLSHADE, SLOPE, ReliefSource
from tiles.sources import Variant
from tiles.wms.exceptions import wms_exception

MAX_SIZE = 2048
_TABLE_74_SIZE = (20, 20)
_UNITS = {SLOPE: "°", HILLSHADE: ""}


@dataclass
class _Legend:
    source: ReliefSource
    variant: Variant
    format_name: str
    width: int
    height: int

    @classmethod
    def requested(cls, call: Call, default_size: tuple[int, int]) -> "_Legend":
        params = call.params
        is_wms = params.text("service").upper() == "WMS"
        source = named_source(call, ("WMS",) if is_wms else ("WMTS", "WMS"), ReliefSource)
        variant = source.variant(params)
        if variant.detail is None:
            raise InvalidParameter("style", _("this style holds heights, and has no legend."))
        return cls(
            source,
            variant,
            images.choose_format(params.text("format"), images.PICTURE_FORMATS),
            params.integer("width", default_size[0], low=1, high=MAX_SIZE),
            params.integer("height", default_size[1], low=1, high=MAX_SIZE),
        )

    def encode(self) -> bytes:
        unit = _UNITS.get(self.variant.style, " m")
        picture = legend.draw(self.variant.detail, unit, self.width, self.height)
        return images.encode(picture, self.format_name, lossless=True)


def get_legend_graphic(call: Call) -> Reply:
    wanted = _Legend.requested(call, _TABLE_74_SIZE)
    layer, variant = wanted.source.layer, wanted.variant
    query = {"style": variant.style, "width": wanted.width, "height": wanted.height}
    if variant.key:
        query["colortable"] = ";".join(map(str, variant.detail.stops))
    return envelope(
        {
            "label": layer.label,
            "url": call.addresses.layer_url(layer, f"legend.{wanted.format_name}", **query),
            "imageData": base64.b64encode(rendering.run(wanted.encode)).decode(),
            "format": images.MEDIA_TYPES[wanted.format_name],
            "height": str(wanted.height),
            "width": str(wanted.width),
        }
    )


def get_legend_picture(call: Call) -> Reply:
    wanted = _Legend.requested(call, legend.LABELLED_SIZE)
    return Reply(rendering.run(wanted.encode), images.MEDIA_TYPES[wanted.format_name])


def register() -> None:
    description = gettext_lazy("Read the legend of a DEM or DSM layer")
    register_operation(
        Operation("WMTS", "GetLegendGraphic", get_legend_graphic, description, without_service=True)
    )
    register_operation(
        Operation("WMS", "GetLegendGraphic", get_legend_picture, description, wms_exception)
    )
    register_route(Route("WMTS", "layers/{layer}/legend.{format}", get_legend_picture))
