"""Read vector tiles with libraries that are not ours."""

import gzip

import mapbox_vector_tile
import morecantile
import numpy as np
import shapely
from pyproj import Transformer

MERCATOR = morecantile.tms.get("WebMercatorQuad")
GEOGRAPHIC = morecantile.tms.get("WorldCRS84Quad")


def decode(content):
    """Each layer's features, with `shape` in tile units from the top left."""
    content = gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content
    layers = mapbox_vector_tile.decode(content, default_options={"y_coord_down": True})
    return {
        name: [
            each | {"shape": shapely.geometry.shape(each["geometry"])} for each in layer["features"]
        ]
        for name, layer in layers.items()
    }


def in_tile_units(shape, tile, grid=MERCATOR, side=4096):
    """Where a shape in degrees lies in a morecantile tile."""
    left, bottom, right, top = grid.xy_bounds(tile)
    project = Transformer.from_crs(4326, grid.crs._pyproj_crs, always_xy=True).transform
    scale = (side / (right - left), -side / (top - bottom))
    return shapely.transform(
        shape, lambda xy: (np.column_stack(project(*xy.T.tolist())) - (left, top)) * scale
    )
