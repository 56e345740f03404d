"""Pages that other apps add to a layer in the admin, such as seeding."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from catalog.models import Layer


@dataclass(frozen=True)
class LayerTool:
    """A button on the layer's page, and an action in the list of layers."""

    key: str
    label: Any
    url: Callable[[Layer], str]
    fits: Callable[[Layer], bool] = lambda layer: True
    permission: str = "catalog.change_layer"
    """Who is shown the button. The page itself checks it too."""


layer_tools: dict[str, LayerTool] = {}


def register_layer_tool(tool: LayerTool) -> None:
    layer_tools[tool.key] = tool
