"""WSTS requests: the KVP operations (§8.1.3, §8.5), and the paths of each format's clients."""

import copy
import posixpath
from collections.abc import Callable
from functools import partial
from typing import Any
from urllib.parse import quote, urlsplit

from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from catalog.addresses import Addresses
from catalog.calls import Call
from catalog.models import Layer
from catalog.registry import Operation, Route, register_operation, register_route
from realscene_core.errors import InvalidParameter, NotFound, excerpt
from realscene_core.lanes import querying
from realscene_core.replies import BINARY, Reply, document_reply, json_reply
from tiles.scene.formats import FORMATS, m3d, tiles3d
from tiles.scene.formats.base import Locate
from tiles.scene.offerings import WSTS
from tiles.scene.source import File, SceneSource, Wanted

_FOLDERS = {"3dtiles": "3dtiles", "i3s": "SceneServer/layers/0", "s3m": "s3m", "m3d": "M3dServer"}
"""Where a layer's files are served, by model type."""


def get_capabilities(call: Call) -> Reply:
    source, wanted = _requested(call)
    package = source.package

    def locate(name: str) -> str:
        path = f"{_FOLDERS[package.model_type]}/{name}".rstrip("/")
        if package.model_type == "i3s":
            return _from_the_top(call, f"layers/{source.layer.name}/{path}")
        return call.addresses.layer_url(source.layer, path, **_selecting(source, wanted, name))

    def describe() -> Reply:
        if source.tiles_of(wanted) is None:
            document = package.model.capabilities(package, source.layer.name, locate)
        else:
            document = tiles3d.with_table_33(_selected(source, wanted, package.root, locate))
        return document_reply(call, document)

    return querying.run(describe)


def _from_the_top(call: Call, path: str) -> str:
    """I3S clients append an href to the service's address, and others resolve it against that.

    Both reach a path that climbs to the top first. Only the former keep the query's token.
    """
    token = f"token/{call.url_token}/" if call.url_token else ""
    target = urlsplit(Addresses(call.site_url, call.identifier).url(token + path)).path
    return "../" * target.removesuffix(quote(path)).count("/") + target.removeprefix("/")


def get_tile(call: Call) -> Reply:
    reply = _requested_tile(call)
    # Tables 2 and 76 know glTF only as bytes.
    if reply.content_type.startswith("model/"):
        reply.content_type = BINARY
    return reply


def _requested_tile(call: Call) -> Reply:
    source, wanted = _requested(call)
    selected = source.tiles_of(wanted)
    if selected and wanted.entity_id and "tileData" not in call.params:
        return source.reply(call, _file(source, list(selected)[-1]))
    tile = call.params.required("tileData")
    folder = call.params.required("rootTile").replace("\\", "/").strip("/")
    name = posixpath.normpath(posixpath.join(folder, tile))
    # In a query, the plus of a folder such as Tile_+000_+005 reads as a space unless escaped.
    names = [name, name.replace(" ", "+")]
    if source.package.model_type == "i3s":
        names.append(f"nodes/{name}")
    elif "/" in source.package.root:
        names.insert(0, posixpath.join(posixpath.dirname(source.package.root), name))
    file = _file(source, *names, parameter="tileData")
    if selected is not None and file.member.name not in selected:
        if file.member.name in source.pruned(wanted).tilesets:
            return source.reply(call, file)
        message = _("Tile %s holds no entity of this classId or entityId.")
        raise NotFound(message % excerpt(name), locator="tileData")
    return source.reply(call, file)


def _wanted(call: Call) -> Wanted:
    codes = (call.params.text(name) for name in ("classId", "entityId"))
    return Wanted(*(code.encode(errors="replace").decode() for code in codes))


def _requested(call: Call) -> tuple[SceneSource, Wanted]:
    """The layer that `layer`, `classId`, `entityId` and `modelType` mean."""
    model_type = call.params.choice("modelType", FORMATS, None)
    wanted = _wanted(call)
    if name := call.params.text("layer"):
        source = _source(call.layer(WSTS, name), model_type)
        _check_selection(source, wanted)
        return source, wanted

    def is_selected(layer: Layer) -> bool:
        knows_enough = layer.source.has_classes or not wanted.class_id
        return bool(knows_enough and layer.source.tiles_of(wanted) != {})

    def fits(layer: Layer) -> bool:
        return model_type in (None, layer.source.package.model_type) and is_selected(layer)

    if not call.required_layers(WSTS, fits):
        others = {each.source.package.model_type for each in call.layers(WSTS) if is_selected(each)}
        if others:
            reason = _("no layer is in %(wanted)s; this service has: %(models)s.")
            models = ", ".join(sorted(others))
            raise InvalidParameter("modelType", reason % {"wanted": model_type, "models": models})
        if any(wanted):
            raise _nothing_selected(wanted)
    return call.implied_layer(WSTS, fits).source, wanted


def _source(layer: Layer, model_type: str | None) -> SceneSource:
    source: SceneSource = layer.source
    own = source.package.model_type
    if model_type and model_type != own:
        reason = _("layer %(name)s is not in %(wanted)s; it has: %(own)s.")
        names = {"name": excerpt(layer.name), "wanted": model_type, "own": own}
        raise InvalidParameter("modelType", reason % names)
    return source


def _check_selection(source: SceneSource, wanted: Wanted) -> None:
    if source.tiles_of(wanted) == {}:
        raise _nothing_selected(wanted)


def _nothing_selected(wanted: Wanted) -> NotFound:
    names = _parameters(wanted)
    stated = ", ".join(f"{name} {excerpt(code)}" for name, code in names.items())
    return NotFound(_("No 3D tile holds an entity of %s.") % stated, locator=list(names)[-1])


def _parameters(wanted: Wanted) -> dict[str, str]:
    return {name: code for name, code in zip(("classId", "entityId"), wanted, strict=True) if code}


def _selecting(source: SceneSource, wanted: Wanted, name: str) -> dict[str, str]:
    """The query that carries a selection on to a nested tileset."""
    is_nested = name.lower().endswith(".json") and source.tiles_of(wanted) is not None
    return _parameters(wanted) if is_nested else {}


def _selected(source: SceneSource, wanted: Wanted, name: str, locate: Locate) -> dict[str, Any]:
    document = source.pruned(wanted).tilesets.get(name)
    if document is None:
        raise _nothing_selected(wanted)
    return tiles3d.relocated(copy.deepcopy(document), name, locate)


def _file(source: SceneSource, *names: str, parameter: str = "") -> File:
    """The first of the names that a file has."""
    for name in names:
        if file := source.find(name):
            return file
    message = _("Layer %(layer)s has no file %(name)s.")
    shown = {"layer": excerpt(source.layer.name), "name": excerpt(names[-1], 200)}
    raise NotFound(message % shown, locator=parameter)


def _routed(
    model_type: str, answer: Callable[[Call, SceneSource, str], Reply], call: Call
) -> Reply:
    values = call.params.values
    source = _source(call.layer(WSTS, values["layer"]), model_type)
    return answer(call, source, values["file"])


def _stored(call: Call, source: SceneSource, path: str) -> Reply:
    return source.reply(call, _file(source, path))


def _tileset_file(call: Call, source: SceneSource, path: str) -> Reply:
    """A file as it is, but for a tileset under a selection, or one that stands in for the root."""
    file, package = source.find(path), source.package
    if file and not path.endswith(".json"):
        return source.reply(call, file)
    is_stand_in = file is None and path in (tiles3d.ROOT_NAME, package.root)
    name = package.root if is_stand_in else _file(source, path).member.name
    wanted = _wanted(call)
    _check_selection(source, wanted)

    def locate(target: str) -> str:
        uri = quote(posixpath.relpath(f"/{target}", posixpath.dirname(f"/{path}")), safe="/{}")
        query = "&".join(f"{k}={quote(v)}" for k, v in _selecting(source, wanted, target).items())
        return f"{uri}?{query}" if query else uri

    if source.tiles_of(wanted) is not None:
        return querying.run(lambda: json_reply(_selected(source, wanted, name, locate)))
    if is_stand_in and (package.is_joined or "/" in name):
        return json_reply(tiles3d.relocated(package.root_document(), name, locate))
    return _stored(call, source, name)


def _service_document(call: Call, source: SceneSource, locate: Locate) -> Reply:
    package = source.package
    return document_reply(call, package.model.capabilities(package, source.layer.name, locate))


def _scene_server(call: Call, source: SceneSource, path: str) -> Reply:
    parts = [part for part in path.split("/") if part]
    if not parts or parts == ["layers"]:
        return _service_document(call, source, lambda name: "./layers/0")
    if parts[0] != "layers":
        # Cesium takes this address for the layer's own when our layer's name begins with a digit.
        return _stored(call, source, "/".join(parts))
    # There is one layer, which a package may have numbered otherwise than 0.
    if parts[1] != "0" and parts[1] != str(source.package.root_document().get("id")):
        raise NotFound(_("There is nothing at %s.") % excerpt(f"SceneServer{path}"))
    return _stored(call, source, "/".join(parts[2:]) or source.package.root)


def _realspace(call: Call, source: SceneSource, path: str) -> Reply:
    if path in ("config", "config.json"):
        return _stored(call, source, source.package.root)
    return _stored(call, source, path.removeprefix("data/path/"))


def _m3d_server(call: Call, source: SceneSource, path: str) -> Reply:
    package = source.package
    match [part for part in path.split("/") if part]:
        case []:
            url = partial(call.addresses.layer_url, source.layer)
            return _service_document(call, source, lambda name: url(f"M3dServer/{name}"))
        case ["shared-resources"]:
            names = ["shared.m3d"]
        case ["nodes", "root"]:
            names = [m3d.root_node(package)]
        case ["nodes", node]:
            names = [f"node/{node}/{node}.json"]
        case ["nodes", node, "data", *rest] if rest:
            name = "/".join(rest)
            names = [f"node/{node}/{name}", *([name] if node == "root" else [])]
        case parts:
            names = ["/".join(parts)]
    return source.reply(call, _file(source, *names))


def register() -> None:
    for request, handler, description in (
        ("GetCapabilities", get_capabilities, gettext_lazy("Metadata of the 3D tile service")),
        ("GetTile", get_tile, gettext_lazy("Read a 3D tile")),
    ):
        register_operation(Operation(WSTS, request, handler, description))
    for model_type, template, answer in (
        ("3dtiles", "3dtiles/{file:.+}", _tileset_file),
        ("i3s", "SceneServer{file:(?:/.*)?}", _scene_server),
        ("s3m", "s3m/{file:.+}", _stored),
        ("s3m", "rest/realspace/datas/{data}/{file:.+}", _realspace),
        ("m3d", "M3dServer{file:(?:/.*)?}", _m3d_server),
    ):
        routed = partial(_routed, model_type, answer)
        register_route(Route(WSTS, "layers/{layer}/" + template, routed))
