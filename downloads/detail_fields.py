"""Narrow layers by a detail's members from table 10, so that a directory entry can be a detail."""

from collections.abc import Callable
from datetime import datetime
from urllib.parse import unquote, urlsplit

from django.utils.translation import gettext as _

from catalog import snapshot
from catalog.addresses import SERVICES_PATH
from catalog.models import DirectoryNode, Layer
from catalog.registry import ALL_LAYERS
from downloads.access import Rights
from realscene_core import crs
from realscene_core.dictionaries import SERVICE_TYPES
from realscene_core.errors import NotFound, excerpt
from realscene_core.params import Params, parse_query
from realscene_core.times import format_time

# A group stands for every layer under it.
_NODE_FIELDS: dict[str, Callable[[DirectoryNode], str | None]] = {
    "id": lambda node: node.id,
    "parentId": lambda node: node.parent_id,
    "code": lambda node: node.code,
    "name": lambda node: node.name,
    "createDate": lambda node: format_time(node.created_at),
    "desc": lambda node: node.description.strip(),
    "type": lambda node: "datalayer" if node.layer_id else "group",
}
_LISTS = ("id", "parentId", "code", "layer")
NAMING = (*_LISTS, "name", "serviceType", "serviceAddress")
"""The members that ask for data by name, and not by what it is like."""
_FIELDS = (*NAMING, "createDate", "desc", "type", "status", "srs")


def narrowed(layers: list[Layer], params: Params, label: str, rights: Rights) -> list[Layer]:
    """Those that have each of the members; a 404 names the first member that none has."""
    for name in filter(params.__contains__, _FIELDS):
        kept: dict[int, Layer] = {}
        values = _values(params, name)
        for value in values:
            found = list(filter(_test(name, value, rights), layers))
            if not found:
                message = _("No layer of type %(type)s has the %(name)s %(value)s.")
                facts = {"type": label, "name": name, "value": excerpt(value, 200)}
                raise NotFound(message % facts, locator=name)
            # Of a list, none is dropped silently for want of a right.
            rights.require_any(found)
            kept |= {layer.id: layer for layer in found}
        layers = list(kept.values()) if values or name in _LISTS else layers
    return layers


def _values(params: Params, name: str) -> list[str]:
    match name:
        case "serviceType":
            return [params.choice(name, SERVICE_TYPES.codes)]
        case "type":
            # In a detail of entities it may be another word, which means nothing here.
            kind = params.text(name).lower()
            return [kind] if kind in ("group", "datalayer") else []
        case "status":
            return [str(int(params.boolean(name)))]
        case "createDate":
            moment: datetime | None = params.time(name)
            return [format_time(moment) or ""]
        case "srs":
            # Beside a box, it is the system of that.
            system = crs.resolve_parameter(name, params.text(name))
            return [] if "boundingBox" in params else [system]
    return list(dict.fromkeys(params.items(name))) if name in _LISTS else [params.text(name)]


def _test(name: str, value: str, rights: Rights) -> Callable[[Layer], bool]:
    match name:
        case "serviceType":
            return lambda layer: layer.service_type == value
        case "serviceAddress":
            return _answering_at(value, rights.site)
        case "srs":
            return lambda layer: value in (crs.CGCS2000, layer.dataset.found.get("crs"))
        case "status":
            invalid = _listed_under(lambda node: not node.active)
            return lambda layer: (layer.id in invalid) == (value == "0")
        case "layer":
            return lambda layer: layer.name == value
    listed = _listed_under(lambda node: _NODE_FIELDS[name](node) == value)
    own = {"name": "name", "desc": "abstract"}.get(name)
    return lambda layer: layer.id in listed or bool(own and getattr(layer, own).strip() == value)


def _listed_under(is_meant: Callable[[DirectoryNode], bool]) -> set[int | None]:
    nodes = snapshot.current().memo("directory", lambda: list(DirectoryNode.objects.all()))
    reached = {node.id for node in nodes if is_meant(node)}
    while children := {node.id for node in nodes if node.parent_id in reached} - reached:
        reached |= children
    return {node.layer_id for node in nodes if node.id in reached}


def _answering_at(address: str, site: str) -> Callable[[Layer], bool]:
    """Any address of a layer or its service will do, with or without a token, but on this site."""
    try:
        parts = urlsplit(address)
    except ValueError:
        return lambda layer: False
    is_ours = not site or _host(address) in ("", _host(site))
    identifier, *path = unquote(parts.path).partition(SERVICES_PATH)[2].split("/")
    query = Params(parse_query(parts.query.encode(errors="replace").decode("latin-1")))
    in_path = path[path.index("layers") + 1 :][:1] if "layers" in path else []
    names = in_path or query.items("layer") or query.items("layers")
    service_type = query.text("service").upper()
    return lambda layer: (
        is_ours
        and (identifier == layer.service.identifier or identifier.lower() == ALL_LAYERS.lower())
        and (not names or layer.name in names)
        and service_type in ("", layer.service_type)
    )


def _host(url: str) -> str:
    return urlsplit(url).netloc.lower().removesuffix(":80").removesuffix(":443")
