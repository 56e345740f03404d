"""What the tests of built tiles share."""

import io

import numpy as np
from PIL import Image

from tests.support.built_tiles import checked_contents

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
