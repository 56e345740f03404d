"""GML 2, 3.1 and 3.2. Each feature type is a table.

GDAL's reader is not used: it reads no GBK, and follows a schema's includes wherever they lead.
"""

import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from django.utils.translation import gettext as _
from shapely.geometry.base import BaseGeometry

from entities.importing import geometry, gml_geometry
from entities.importing.features import Feature, FeatureTable, Sorter, Spool, joined, put
from entities.importing.files import companion
from entities.importing.tables import Table, left_out, unreadable_geometry
from entities.importing.xmlstream import Node, XmlStream
from realscene_core import crs as systems
from realscene_core.errors import DataError, InvalidParameter, excerpt
from realscene_core.geometry import MALFORMED

_MEMBERS = ("featureMember", "featureMembers", "member")
_EAST_FIRST = re.compile(r"(?:EPSG:+|.*/epsg\.xml#)?(\d+)", re.IGNORECASE)
_BY_AUTHORITY = re.compile(
    r"(?:urn:[\w-]+(?::def)?:crs:|https?://www\.opengis\.net/def/crs/)EPSG[:/].*?(\d+)",
    re.IGNORECASE,
)


class _System(NamedTuple):
    crs: str = ""
    is_north_first: bool = False
    dimension: int = 2


class _GmlTable(FeatureTable):
    may_be_swapped = True


@lru_cache(maxsize=64)
def _system(name: str) -> _System:
    """EPSG:4490 puts east first by custom. URNs and OGC's addresses follow EPSG's own order."""
    short = _EAST_FIRST.fullmatch(name)
    code = short or _BY_AUTHORITY.fullmatch(name)
    try:
        crs = systems.resolve_parameter("srsName", code[1] if code else name)
    except InvalidParameter:
        return _System()
    is_formal = not short and name.lower().startswith(("urn:", "http")) and "CRS84" not in name
    dimension = len(systems.definition(crs).axis_info)
    return _System(crs, is_formal and systems.is_north_first(crs), dimension)


def open_tables(file: Path, encoding: str, spool: Spool, stated_crs: str) -> list[Table]:
    sorter, skipped = Sorter(file, "GML", spool, _GmlTable), Counter[str]()
    with file.open("rb") as stream:
        xml = XmlStream(stream, file.name, encoding)
        for node in xml.pieces(lambda node: _is_feature(node) or _is_member(node)):
            _refuse_citygml(file, xml.root)
            if _is_feature(node):
                _add(sorter, node, bool(stated_crs))
            elif "href" in node.attributes:
                skipped["xlink"] += 1
    _refuse_citygml(file, xml.root)
    skipped.update(node.tag for node in _geometries(xml.root))
    warnings = xml.warnings + left_out(file.name, skipped)
    return sorter.finish(_text_columns(file) | {"name", "description", "gml_id"}, warnings)


def _refuse_citygml(file: Path, root: Node) -> None:
    if root.tag == "CityModel":
        message = _("%s is CityGML. Convert it to CityJSON: citygml-tools to-cityjson FILE.")
        raise DataError(message % file.name)


def _is_member(node: Node) -> bool:
    """Application schemas have names of their own, such as roadMember, just below the root."""
    is_top = node.parent and node.parent.parent and not node.parent.parent.parent
    return node.tag in _MEMBERS or bool(is_top and node.tag.endswith(("Member", "Members")))


def _is_feature(node: Node) -> bool:
    return bool(node.parent and _is_member(node.parent)) and "FeatureCollection" not in node.tag


def _is_geometry(node: Node) -> bool:
    """An attribute may well be called Surface, but has no elements inside."""
    return node.tag in gml_geometry.TAGS and bool(node.children)


def _geometries(node: Node) -> Iterator[Node]:
    for child in node.children:
        if _is_geometry(child):
            yield child
        elif child.tag != "boundedBy":
            yield from _geometries(child)


def _gather(node: Node, path: str, attributes: dict[str, Any]) -> None:
    """Nested properties are named by their path, without the types on the way."""
    for child in node.children:
        if child.tag == "boundedBy" or _is_geometry(child):
            continue
        name = f"{path}_{child.tag}" if path else child.tag
        if not child.children:
            put(attributes, name, child.text or child.attributes.get("href", ""))
        else:
            is_type = path and len(node.children) == 1 and child.tag[0].isupper()
            _gather(child, path if is_type else name, attributes)


def _stated(node: Node, attribute: str) -> str:
    """On the geometry or its first part, else on the envelope of its feature or collection."""
    inner = [node]
    while inner[-1].children:
        inner.append(inner[-1].children[0])
    for each in inner:
        if value := each.attributes.get(attribute):
            return value.strip()
    # A collection's envelope comes before its members, of which there may be very many.
    holders = (child for each in node.lineage() for child in each.children[:20])
    envelopes = (box for holder in holders if holder.tag == "boundedBy" for box in holder.children)
    return next(filter(None, (box.attributes.get(attribute) for box in envelopes)), "").strip()


def _add(sorter: Sorter, node: Node, has_stated_crs: bool) -> None:
    attributes: dict[str, Any] = {}
    put(attributes, "gml_id", node.attributes.get("id") or node.attributes.get("fid", ""))
    _gather(node, "", attributes)
    shapes: list[BaseGeometry] = []
    found, fault = set(), ""
    for each in _geometries(node):
        name = _stated(each, "srsName")
        system = _system(name) if name else _System()
        if name and not system.crs and not has_stated_crs:
            message = _("%(name)s has the unknown srsName %(value)s. Give its EPSG code (--crs).")
            raise DataError(message % {"name": sorter.file.name, "value": excerpt(name)})
        found.add(system.crs)
        try:
            shape = gml_geometry.read(each, int(_stated(each, "srsDimension") or system.dimension))
            shapes.append(geometry.swapped(shape) if system.is_north_first else shape)
        except gml_geometry.Linked:
            fault = _("A part of the geometry is an xlink, which is never followed.")
        except MALFORMED:
            fault = unreadable_geometry()
    if len(found) > 1:
        fault = _("Its geometries are in different coordinate systems.")
    # A feature without geometry belongs with the others of its type.
    earlier = (crs for name, crs in sorter.tables if name == node.tag)
    crs = max(found) if found else next(earlier, _system(_stated(node, "srsName")).crs)
    feature = Feature(sorter.count + 1, attributes, None if fault else joined(shapes), fault)
    sorter.add(node.tag, crs, feature)


def _text_columns(file: Path) -> set[str]:
    """Those that the schema beside the file calls strings, however much they look like numbers."""
    if not (schema := companion(file, ".xsd")):
        return set()
    texts, others = set[str](), set[str]()
    with schema.open("rb") as stream:
        for node in XmlStream(stream, schema.name, "").pieces(lambda node: node.tag == "element"):
            bases = (each.attributes.get("base", "") for each in node.below("restriction"))
            is_text = node.attributes.get("type", next(bases, "")).endswith("string")
            (texts if is_text else others).add(node.attributes.get("name", ""))
    return texts - others
