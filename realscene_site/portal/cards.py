"""The directory as the home page shows it: one card for all service types of a layer name."""

from collections import Counter
from dataclasses import dataclass, field

from django.utils.translation import get_language

from catalog import directory
from catalog.directory import Entry
from catalog.models import Layer
from realscene_core.dictionaries import DATA_TYPES
from realscene_site.portal.visitors import Visitor

# The groups that a new site has. Their names are data, which gettext does not reach.
_IN_ENGLISH = {
    "地理实体": "Geo-entities",
    "地理场景": "Scenes",
    "数字正射影像（DOM）": "Orthophotos (DOM)",
    "真正射影像（TDOM）": "True orthophotos (TDOM)",
    "数字高程模型（DEM）": "Elevation (DEM)",
    "数字表面模型（DSM）": "Surface models (DSM)",
    "Mesh 三维模型": "Meshes",
    "点云": "Point clouds",
}


@dataclass
class Group:
    id: str
    name: str
    parent: "Group | None"
    count: int = 0

    @property
    def label(self) -> str:
        return _IN_ENGLISH.get(self.name, self.name) if get_language() == "en" else self.name

    @property
    def lineage(self) -> list["Group"]:
        """From the top down to this group."""
        groups = [self]
        while parent := groups[0].parent:
            groups.insert(0, parent)
        return groups

    @property
    def depth(self) -> int:
        return len(self.lineage) - 1


@dataclass
class Card:
    title: str
    description: str
    data_type: str
    group: Group | None
    layer: Layer | None = None
    """None for another node's entry."""
    node: str = ""
    stale: bool = False
    valid: bool = True
    addresses: dict[str, str] = field(default_factory=dict)
    """By service type. An address that is not safe as a link is empty."""

    @property
    def data_type_label(self) -> str:
        return DATA_TYPES.label(self.data_type)

    @property
    def groups(self) -> list[Group]:
        return self.group.lineage if self.group else []

    def matches(self, query: str) -> bool:
        texts = [self.title, self.description, self.data_type_label, self.node, *self.addresses]
        texts += (f"{group.name} {group.label}" for group in self.groups)
        if self.layer:
            texts += (self.layer.name, self.layer.title, self.layer.service.keywords)
        haystack = "\n".join(texts).casefold()
        return all(word in haystack for word in query.casefold().split())


@dataclass
class Shelves:
    groups: list[Group]
    """Those that hold something, each parent before its children."""
    cards: list[Card]


def shelves(visitor: Visitor, query: str = "") -> Shelves:
    groups: dict[str, Group] = {}
    cards: dict[tuple[str, str], Card] = {}
    for entry in directory.listing(visitor.snapshot, visitor.caller, visitor.site):
        parent = groups.get(entry["parentId"])
        if entry["type"] == "group":
            groups[entry["id"]] = Group(entry["id"], str(entry["name"]), parent)
            continue
        key = (entry["parentId"], str(entry.get("layer") or entry["id"]))
        card = cards.setdefault(key, _card(visitor, entry, parent))
        address = str(entry.get("serviceAddress") or "")
        is_safe = address.lower().startswith(("http://", "https://"))
        card.addresses[str(entry.get("serviceType") or "URL")] = address if is_safe else ""
    found = [card for card in cards.values() if card.matches(query)]
    counts = Counter(group.id for card in found for group in card.groups)
    for group in groups.values():
        group.count = counts[group.id]
    return Shelves([group for group in groups.values() if group.count], found)


def _card(visitor: Visitor, entry: Entry, group: Group | None) -> Card:
    is_local = "node" not in entry
    return Card(
        title=str(entry["name"]),
        description=str(entry.get("desc") or ""),
        data_type=str(entry.get("dataType") or ""),
        group=group,
        layer=visitor.snapshot.layers[entry["serviceType"], entry["layer"]] if is_local else None,
        node=str(entry.get("node") or ""),
        stale=bool(entry.get("stale")),
        valid=entry.get("status") != 0,
    )
