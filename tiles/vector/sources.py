"""What the source of a WVTS layer adds to a TileSource, and how a request narrows it."""

from typing import Any, NamedTuple

from django.utils.translation import gettext as _
from isal import isal_zlib

from catalog.calls import Call
from realscene_core.crs import Bounds
from realscene_core.errors import InvalidParameter
from realscene_core.params import Params, not_one_of
from tiles.sources import TileSource, Variant
from tiles.vector.cutting import BUFFER, EXTENT

FILTER_PARAMETERS = ("classID", "entityName")
MAX_CLASSES = 200
MAX_NAME = 200
# MapLibre shows every vector tile at this size, whatever the grid says.
_SHOWN_SIZE = 512


class Filter(NamedTuple):
    """Table 62's choice of entities. An empty member chooses all.

    `name` is a part of an entity's name, or the whole of its class's.
    """

    class_ids: tuple[str, ...] = ()
    name: str = ""

    @classmethod
    def requested(cls, params: Params) -> "Filter":
        class_ids, name = params.items("classID"), params.text("entityName")
        if len(class_ids) > MAX_CLASSES:
            raise InvalidParameter("classID", _("at most %d classes may be given.") % MAX_CLASSES)
        if len(name) > MAX_NAME:
            raise InvalidParameter("entityName", _("it is longer than %d characters.") % MAX_NAME)
        return cls(tuple(sorted(set(class_ids))), name)

    @property
    def key(self) -> str:
        # The suffix passes over cached tiles in which a name matched no class.
        return repr(tuple(self)) + "name or class" * bool(self.name) if any(self) else ""


class VectorSource(TileSource):
    """Its tiles are gzipped, or have no bytes at all. A variant's `detail` is a Filter."""

    formats = ("mvt", "pbf")
    margin = BUFFER / EXTENT
    variant_parameters = FILTER_PARAMETERS

    def variant(self, params: Params) -> Variant:
        if params.text("style", "default").lower() != "default":
            raise not_one_of("style", params.text("style"), ["default"])
        wanted = Filter.requested(params)
        # Tiles hold the layer's name, which is not part of its stamp.
        return Variant(key=f"{self.layer.name}/{wanted.key}", detail=wanted)

    def holds(self, class_ids: tuple[str, ...]) -> bool:
        """Whether a request for these classes, naming no layer, includes this one."""
        raise NotImplementedError

    def contents(self, variant: Variant) -> tuple[Bounds, int]:
        """The extent of the variant's classes as far as it is known without a search, and 1."""
        return self.extent, 1

    def extent_of(self, variant: Variant) -> Bounds | None:
        """Of what the variant's tiles hold, or None for nothing. It runs in the querying lane."""
        return self.contents(variant)[0]

    def held(self) -> dict[str, str]:
        """The names of the classes that it is known to hold, by code."""
        raise NotImplementedError

    def styled_codes(self, vector_layer: str) -> list[str]:
        """The codes of the symbols for one layer of its tiles, the lowest on the map first."""
        raise NotImplementedError

    def tilejson(self, call: Call, variant: Variant) -> dict[str, Any]:
        return {"tileSize": _SHOWN_SIZE, "vector_layers": self.vector_layers(variant)}


def compressed(content: bytes) -> bytes:
    return content and isal_zlib.compress(content, level=2, wbits=31)
