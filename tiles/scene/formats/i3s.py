"""Esri's I3S: a scene layer package, packed or not, or a folder laid out by URL."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from django.utils.translation import gettext as _

from realscene_core import crs
from realscene_core.crs import Bounds
from realscene_core.errors import DataError
from tiles.scene.formats.base import Format, Locate, Outline, degrees_extent, shallowest
from tiles.scene.inventory import Inventory, Member, joined

if TYPE_CHECKING:
    from tiles.scene.crawling import Crawl
    from tiles.scene.package import Package

_ROOT = re.compile(r"(^|/)(3dscenelayer|layers/\d+/index)\.json(\.gz)?$", re.IGNORECASE)
_SUFFIXES = re.compile(r"(\.(json|bin|dds|jpe?g|png|ktx2?|basis|pcc[a-z]+|gz))+$")
_DOCUMENT = re.compile(r"(^|/)(3dscenelayer|3dnodeindexdocument|sharedresource|index)$")
_NODE = re.compile(r"(^|/)nodes/[^/]+$")
_LAYER = re.compile(r"(^|/)(3dscenelayer|(sub)?layers/\d+/index)\.|^index\.", re.IGNORECASE)
_PAGE = re.compile(r"(.*)nodepages/\d+$")
_NODE_LINKS = ("children", "geometryData", "textureData", "attributeData", "featureData")


class I3s(Format):
    model_type = "i3s"
    label = "I3S"
    companions = (".gz", ".json", ".bin", ".jpg", ".png", ".dds", ".ktx", ".ktx2")

    def alias(self, name: str) -> str:
        """A file's URL under the layer's."""
        return _DOCUMENT.sub("", _SUFFIXES.sub("", name))

    def roots(self, names: Sequence[str], head: Callable[[str], bytes]) -> list[str]:
        found = shallowest([name for name in names if _ROOT.search(name)])
        # An extracted package may hold a document both gzipped and plain.
        return list({self.alias(name.lower()): name for name in found}.values())

    def outline(self, files: Inventory, root: Member) -> Outline:
        layer = files.document(root)
        store = layer.get("store", {})
        system = _system(layer.get("spatialReference") or {}, store.get("indexCRS", ""))
        full = layer.get("fullExtent") or {}
        edges = store.get("extent") or [full.get(key) for key in ("xmin", "ymin", "xmax", "ymax")]
        extent = None
        if system and None not in edges:
            moved = crs.transform_bounds(system, crs.CGCS2000, Bounds(*map(float, edges[:4])))
            extent = degrees_extent(*moved) if moved else None
        version = str(store.get("version", "1.6"))
        outline = Outline(version, extent, system, layer["layerType"] == "PointCloud")
        if system and not crs.is_geographic(system):
            outline.warnings.append(_("The layer is projected. Cesium shows I3S only in WGS 84."))
        return outline

    def visit(self, crawl: "Crawl", member: Member) -> None:
        address = self.alias(member.name.lower())
        if _LAYER.search(member.name):
            links = _layer_links(crawl.files.document(member))
        elif _NODE.search(address):
            links = _node_links(crawl.files.document(member))
        elif page := _PAGE.fullmatch(address):
            address = page[1].rstrip("/")
            layer = crawl.files.find(address, by_alias=True)
            definitions = crawl.files.document(layer) if layer else {}
            links = _page_links(crawl.files.document(member), definitions)
        else:
            return
        for link in dict.fromkeys(links):
            name = joined(link, f"{address}/" if address else "")
            if found := name is not None and crawl.files.find(name, by_alias=True):
                crawl.reach(found)
            else:
                crawl.follow(link, member.name, f"{address}/" if address else "./")

    def capabilities(self, package: "Package", name: str, locate: Locate) -> dict[str, Any]:
        layer = package.root_document()
        defaults = {"version": "", "capabilities": ["View"], "store": {}}
        version = str(layer.get("store", {}).get("version", "1.6"))
        return {
            "serviceName": name,
            "name": name,
            "serviceVersion": version,
            "supportedBindings": ["REST"],
            "layers": [defaults | layer | {"id": layer.get("id", 0), "href": locate("")}],
        }


def _system(reference: dict[str, Any], index_crs: str) -> str:
    codes = [reference[key] for key in ("latestWkid", "wkid") if reference.get(key)]
    names = [f"{authority}:{code}" for authority in ("EPSG", "ESRI") for code in codes]
    for name in filter(None, [*names, reference.get("wkt"), index_crs]):
        with suppress(DataError):
            return crs.resolve_stated(name)
    return ""


def _layer_links(layer: dict[str, Any]) -> Iterator[str]:
    store = layer.get("store", {})
    if paging := layer.get("nodePages") or layer.get("pointNodePages") or store.get("index"):
        yield f"nodepages/{paging.get('rootIndex', 0) // _page_size(layer)}"
    elif "rootNode" in store:
        yield store["rootNode"]
    yield from (each["href"] for each in layer.get("statisticsInfo", ()) if "href" in each)
    waiting = list(layer.get("sublayers", ()))
    while waiting:
        sublayer = waiting.pop()
        waiting += sublayer.get("sublayers", ())
        if sublayer.get("layerType") != "group" and not sublayer.get("isEmpty"):
            yield f"sublayers/{sublayer['id']}"


def _page_size(layer: dict[str, Any]) -> int:
    paging = layer.get("nodePages") or layer.get("pointNodePages") or layer["store"]["index"]
    return int(paging.get("nodesPerPage") or paging.get("nodePerIndexBlock") or 64)


def _node_links(node: dict[str, Any]) -> Iterator[str]:
    for key in _NODE_LINKS:
        yield from (each["href"] for each in node.get(key) or () if each.get("href"))
    # Esri's own packages name a shared resource for an empty root, and leave it out.
    if node.get("geometryData") and (href := (node.get("sharedResource") or {}).get("href")):
        yield href


def _page_links(page: dict[str, Any], layer: dict[str, Any]) -> Iterator[str]:
    size = _page_size(layer)
    keys = [each["key"] for each in layer.get("attributeStorageInfo") or ()]
    for node in page["nodes"]:
        first = node.get("firstChild", 0)
        ends = (first, first + node["childCount"] - 1) if node.get("childCount") else ()
        yield from (f"nodepages/{child // size}" for child in node.get("children") or ends)
        if "resourceId" in node:
            yield f"nodes/{node['resourceId']}/geometries/0"
        mesh = node.get("mesh") or {}
        if (geometry := mesh.get("geometry")) and geometry.get("vertexCount", 1):
            buffers = layer["geometryDefinitions"][geometry.get("definition", 0)]["geometryBuffers"]
            yield from (f"nodes/{geometry['resource']}/geometries/{n}" for n in range(len(buffers)))
        if attribute := mesh.get("attribute"):
            yield from (f"nodes/{attribute['resource']}/attributes/{key}/0" for key in keys)
        if (material := mesh.get("material")) and "resource" in material:
            names = _texture_names(layer, material.get("definition", 0))
            yield from (f"nodes/{material['resource']}/textures/{name}" for name in names)


def _texture_names(layer: dict[str, Any], material: int) -> list[str]:
    surface = (layer.get("materialDefinitions") or [{}])[material].get("pbrMetallicRoughness", {})
    if "baseColorTexture" not in surface:
        return []
    texture_set = surface["baseColorTexture"].get("textureSetDefinitionId", 0)
    return [each["name"] for each in layer["textureSetDefinitions"][texture_set]["formats"]]
