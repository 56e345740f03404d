"""What the tests of built tiles share."""

import io

import numpy as np
import pytest
from PIL import Image

from tests.support.built_tiles import checked_contents
from tiles.scene.writing.glb import to_screen

RED, GREEN, BLUE, WHITE = (255, 0, 0), (0, 255, 0), (0, 0, 255), (255, 255, 255)


def contents_of(layers):
    return checked_contents(layers["WSTS"].dataset.product_folder("WSTS") / "tiles")


def quarters(side=64):
    """Red at the top left, then clockwise green, blue and white."""
    corners = np.array([[RED, GREEN], [WHITE, BLUE]], np.uint8)
    return Image.fromarray(corners).resize((side, side), Image.Resampling.NEAREST)


def painted(contents):
    """The middle of each textured triangle, and its colour."""
    points, colours = [], []
    for glb in contents:
        for primitive in glb.primitives:
            faces = glb.faces(primitive)
            pixels = np.asarray(Image.open(io.BytesIO(glb.image(primitive))).convert("RGB"))
            uvs = glb.attribute(primitive, "TEXCOORD_0")[faces].mean(axis=1) % 1
            x, y = (uvs * pixels.shape[1::-1]).astype(int).T
            points.append(glb.ecef(primitive)[faces].mean(axis=1))
            colours.append(pixels[y, x].astype(int))
    return np.concatenate(points), np.concatenate(colours)


def share_in_quarters(contents, side):
    """How much of a square from the origin of an unplaced model is coloured as `quarters`."""
    points, colours = painted(contents)
    x, y = (points[:, :2] / side * 64).astype(int).clip(0, 63).T
    return (np.abs(colours - np.asarray(quarters())[63 - y, x]).max(axis=1) < 60).mean()


def finest_of(layers):
    return [glb for glb in contents_of(layers) if glb.is_leaf]


def warnings_of(layers):
    """Those of a model that has no place, without the one that says so."""
    return [each for each in layers["WSTS"].dataset.warnings if "no place on the earth" not in each]


def seen_at(contents, x, y):
    """What a client draws at a place, from above: red, green, blue and alpha of each surface."""
    found = []
    for glb in contents:
        for primitive in glb.primitives:
            faces = glb.faces(primitive)
            corners = glb.ecef(primitive)[faces][..., :2]
            systems = np.concatenate([corners, np.ones((len(faces), 3, 1))], axis=2)
            proper = np.abs(np.linalg.det(systems)) > 1e-9
            weights = np.array([x, y, 1]) @ np.linalg.inv(systems[proper])
            for row in np.flatnonzero((weights >= 0).all(axis=1)):
                found.append(_drawn(glb, primitive, faces[proper][row], weights[row]))
    return found


def _drawn(glb, primitive, face, weights):
    material = glb.json["materials"][primitive["material"]]
    surface = material["pbrMetallicRoughness"]
    colour = np.array(surface["baseColorFactor"], float)
    linear = colour[:3]
    colour[:3] = np.where(linear < 0.0031308, linear * 12.92, 1.055 * linear ** (1 / 2.4) - 0.055)
    if "baseColorTexture" in surface:
        image = Image.open(io.BytesIO(glb.image(primitive))).convert("RGBA")
        texture = glb.json["textures"][surface["baseColorTexture"]["index"]]
        sampler, place = glb.json["samplers"][texture["sampler"]], []
        uv = weights @ glb.attribute(primitive, "TEXCOORD_0")[face]
        for value, key, side in zip(uv, ("wrapS", "wrapT"), image.size, strict=True):
            shares = {10497: value % 1, 33071: value, 33648: 1 - abs(value % 2 - 1)}
            place.append(int(np.clip(shares[sampler[key]] * side, 0, side - 1)))
        colour *= np.array(image.getpixel(tuple(place))) / 255
    if "COLOR_0" in primitive["attributes"]:
        stored = glb.attribute(primitive, "COLOR_0")
        own = (
            weights @ stored[face] / (np.iinfo(stored.dtype).max if stored.dtype.kind == "u" else 1)
        )
        colour[: len(own)] *= [*to_screen(own[:3]), *own[3:]]
    masked = colour[3] >= material.get("alphaCutoff", 0.5)
    colour[3] = {"OPAQUE": 1, "MASK": masked, "BLEND": colour[3]}[material["alphaMode"]]
    return tuple(np.rint(colour * 255).astype(int).tolist())


def only(colour, alpha=255, within=12):
    """What `seen_at` gives for one surface."""
    return [pytest.approx((*colour, alpha), abs=within)]
