"""WMS requests."""

from django.utils.translation import gettext_lazy as _

from catalog.calls import Call
from catalog.registry import Operation, register_operation
from realscene_core.lanes import Lane
from realscene_core.replies import Reply
from tiles import feature_info
from tiles.wms import capabilities, maps
from tiles.wms.exceptions import map_exception, wms_exception
from tiles.wms.versions import document_reply, requested_version

# A map can take as long as hundreds of tiles, which must not wait behind it.
_mapping = Lane("map", threads=2, capacity=20)
# The largest take 200 MB each, and so go one at a time.
_large_mapping = Lane("large-map", threads=1, capacity=8)


def get_capabilities(call: Call) -> Reply:
    version = requested_version(call.params)
    root = capabilities.build(call, version)
    return document_reply(root, version.capabilities_type, "capabilities_1_1_1.dtd")


def get_map(call: Call) -> Reply:
    layers = maps.requested_layers(call)
    view, output = maps.requested_view(call.params), maps.requested_output(call.params)
    lane = _large_mapping if output.is_large else _mapping
    reply = lane.run(lambda: output.reply(maps.draw(view, layers, output.canvas())))
    reply.is_data = True
    return reply


def get_feature_info(call: Call) -> Reply:
    layers = maps.requested_layers(call, "query_layers")
    return feature_info.reply(call.params, maps.requested_view(call.params), layers[::-1], 1)


def register() -> None:
    for request, handler, description, render_error in (
        ("GetCapabilities", get_capabilities, _("Metadata of the map service"), wms_exception),
        ("GetMap", get_map, _("Draw a map"), map_exception),
        ("GetFeatureInfo", get_feature_info, _("Find what lies at a pixel"), wms_exception),
    ):
        register_operation(Operation("WMS", request, handler, description, render_error))
