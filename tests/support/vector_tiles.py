"""Read vector tiles with libraries that are not ours."""

import gzip
import json

import mapbox_vector_tile
import morecantile
import numpy as np
import shapely
from pyproj import Transformer

from catalog import options

MERCATOR = morecantile.tms.get("WebMercatorQuad")
GEOGRAPHIC = morecantile.tms.get("WorldCRS84Quad")


def write_entities(path, *entities):
    """Each is a shape in degrees, a class code, a name and, optionally, other properties."""
    features = [
        {
            "type": "Feature",
            "geometry": shapely.geometry.mapping(shape),
            "properties": {"entityID": f"E{number}", "classID": code, "entityName": name}
            | dict(*others),
        }
        for number, (shape, code, name, *others) in enumerate(entities)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def restyle(layer, **style):
    layer.style = options.clean(layer.offering.style_fields(layer.dataset), style)
    layer.save()


def tile_path(tile, suffix="mvt", layer="test"):
    return f"RealSceneService/layers/{layer}/tiles/{tile.z}/{tile.x}/{tile.y}.{suffix}"


def features_in(reply, layer="test"):
    assert reply.status_code == 200, reply.content
    return decode(reply.content).get(layer, [])


def names_in(reply, layer="test", key="entityName"):
    return {each["properties"][key] for each in features_in(reply, layer)}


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
