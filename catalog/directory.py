"""The directory tree as table 10 lists it."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from catalog.access import Caller
from catalog.addresses import Addresses
from catalog.models import DirectoryNode, Layer
from catalog.snapshot import Snapshot
from realscene_core.crs import CGCS2000
from realscene_core.times import format_time

Entry = dict[str, Any]

extensions: list[Callable[[Snapshot, Caller], list[Entry]]] = []
"""Further sources of entries, such as other nodes' directories."""


def default_group(data_type: str) -> DirectoryNode | None:
    """Where a new layer is listed: the group whose code is its B.3 data type."""
    return DirectoryNode.objects.filter(layer=None, code=data_type).first()


def listing(snapshot: Snapshot, caller: Caller, site: str, token: str = "") -> list[Entry]:
    """Every node that the caller may see, each parent before its children."""
    nodes = snapshot.memo("directory", lambda: list(DirectoryNode.objects.all()))
    layers = {layer.id: layer for layer in snapshot.layers.values() if caller.may_see(layer)}
    entries = [
        _entry(node, layers.get(node.layer_id or 0), site, token)
        for node in nodes
        if node.layer_id is None or node.layer_id in layers
    ]
    for extension in extensions:
        entries += extension(snapshot, caller)
    return in_tree_order(entries)


def in_tree_order(entries: list[Entry]) -> list[Entry]:
    """Depth first from the top; what no path from the top reaches is left out."""
    children = defaultdict(list)
    for entry in entries:
        children[entry["parentId"]].append(entry)
    ordered, pending = [], children.pop(None, [])[::-1]
    while pending:
        ordered.append(entry := pending.pop())
        pending += children.pop(entry["id"], [])[::-1]
    return ordered


def _entry(node: DirectoryNode, layer: Layer | None, site: str, token: str) -> Entry:
    entry: Entry = {
        "id": node.id,
        "code": node.code,
        "type": "datalayer" if layer else "group",
        "name": node.name,
        "parentId": node.parent_id,
        "createDate": format_time(node.created_at),
        "status": int(node.active),
        "desc": node.description or (layer.abstract if layer else ""),
    }
    if layer:
        entry |= {
            "serviceType": layer.service_type,
            "serviceAddress": layer.offering.links(layer, Addresses.of(layer, site, token))[0].url,
            "srs": CGCS2000,
            "boundingBox": layer.extent and layer.extent.written,
            "layer": layer.name,
            "dataType": layer.dataset.data_type,
        }
    return entry
