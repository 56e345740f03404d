from django.urls import reverse
from django.utils.translation import gettext_lazy

from catalog.kinds import register_offering
from catalog.layer_tools import LayerTool, register_layer_tool
from catalog.models import Layer
from tiles.scene.buildings.offering import BuildingTiles
from tiles.scene.offerings import WSTS, BuiltTileset


def _rebuild_url(layer: Layer) -> str:
    """Publishing a layer's own dataset onto it builds the tiles anew, with any changed options."""
    query = {"replace": layer.name, "type": WSTS}
    return reverse("admin:publish_metadata", args=[layer.dataset_id], query=query)


def _is_built(layer: Layer) -> bool:
    return isinstance(layer.offering, BuiltTileset)


def register() -> None:
    register_offering(BuildingTiles())
    label = gettext_lazy("Rebuild 3D tiles")
    register_layer_tool(LayerTool("rebuild_tiles", label, _rebuild_url, _is_built))
