"""Write triangles and points as binary glTF, the content of a tile."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from realscene_core.crs import Floats
from tiles.scene.writing import metadata
from tiles.scene.writing.document import Document
from tiles.scene.writing.frames import Frame
from tiles.scene.writing.metadata import Property

Z_UP_TO_Y_UP = np.array([[1, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, 0], [0, 0, 0, 1]], dtype=float)
REPEAT, CLAMP, MIRRORED = 10497, 33071, 33648
_POINTS = 0
_LINEAR, _MIPMAPPED = 9729, 9987


def to_linear(colour: Floats) -> Floats:
    """Screen (sRGB) values from 0 to 1, as the linear ones that glTF holds."""
    return np.where(colour <= 0.04045, colour / 12.92, ((colour + 0.055) / 1.055) ** 2.4)


def to_screen(colour: Floats) -> Floats:
    colour = np.maximum(colour, 0)
    return np.where(colour <= 0.0031308, colour * 12.92, 1.055 * colour ** (1 / 2.4) - 0.055)


# Eight bits of a linear value would turn dark shades into bands.
_LINEAR_OF_BYTE = np.round(to_linear(np.arange(256) / 255) * 0xFFFF).astype(np.uint16)


@dataclass(frozen=True)
class Material:
    colour: tuple[float, ...] = (1.0, 1.0, 1.0, 1.0)
    """Linear red, green, blue and alpha."""
    image: bytes = b""
    """A JPEG or PNG file."""
    wrap: tuple[int, int] = (CLAMP, CLAMP)
    unlit: bool = False
    """For photographs and scans, whose colours already hold the light."""
    double_sided: bool = False
    alpha_mode: str = "OPAQUE"
    alpha_cutoff: float = 0.5


@dataclass
class Primitive:
    positions: NDArray[Any]
    """(n, 3) metres, with z up."""
    triangles: NDArray[Any] | None = None
    """(m, 3) vertex numbers, counter-clockwise from outside; None for points."""
    material: Material = field(default_factory=Material)
    normals: NDArray[Any] | None = None
    uvs: NDArray[Any] | None = None
    """(n, 2), from the image's top left corner."""
    colours: NDArray[np.uint8] | None = None
    """(n, 3) or (n, 4) screen (sRGB) bytes."""
    feature_ids: NDArray[Any] | None = None
    """Each vertex's row in the features' properties."""
    properties: dict[str, NDArray[Any]] = field(default_factory=dict)
    """Values for each point (8 or 16 bits, or float32), such as "classification"."""


def write_glb(
    path: Path,
    primitives: Sequence[Primitive],
    frame: Frame | None = None,
    features: Sequence[Property] = (),
) -> tuple[Floats, Floats]:
    """Write primitives, none of them empty; returns the low and high corner of their positions.

    Positions are in the tileset's frame. In a tileset that has none, `frame` is this tile's own.
    """
    corners = np.array([_corners(primitive.positions) for primitive in primitives], dtype=float)
    low, high = corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)
    # Positions are stored from their centre, where 32 bits are enough.
    shift = np.eye(4)
    shift[:3, 3] = centre = (low + high) / 2
    matrix = Z_UP_TO_Y_UP @ (frame.matrix @ shift if frame else shift)

    document = Document()
    materials = {
        material: _add_material(document, material)
        for material in dict.fromkeys(primitive.material for primitive in primitives)
    }
    described = [
        _add_primitive(document, primitive, centre) | {"material": materials[primitive.material]}
        for primitive in primitives
    ]
    if features:
        metadata.add_feature_table(document, features)
    mesh = document.add("meshes", {"primitives": described})
    node = document.add("nodes", {"mesh": mesh, "matrix": matrix.T.ravel().tolist()})
    document.json["scene"] = document.add("scenes", {"nodes": [node]})
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(document.to_glb())
    return low, high


def count_written(path: Path) -> int:
    """The triangles or points in a file of `write_glb`, by its own account."""
    with path.open("rb") as file:
        document = orjson.loads(file.read(int.from_bytes(file.read(20)[12:16], "little")))
    counts = [accessor["count"] for accessor in document["accessors"]]
    return sum(
        counts[each["indices"]] // 3
        if "indices" in each
        else counts[each["attributes"]["POSITION"]]
        for each in document["meshes"][0]["primitives"]
    )


def _corners(points: NDArray[Any]) -> tuple[list[float], list[float]]:
    # Column by column is several times faster than min(axis=0).
    return [float(axis.min()) for axis in points.T], [float(axis.max()) for axis in points.T]


def _add_primitive(document: Document, primitive: Primitive, centre: Floats) -> dict[str, Any]:
    positions = (primitive.positions - centre).astype(np.float32)
    low, high = _corners(positions)
    attributes = {"POSITION": document.attribute(positions, min=low, max=high)}
    described: dict[str, Any] = {"attributes": attributes}
    if primitive.triangles is None:
        described["mode"] = _POINTS
    else:
        described["indices"] = document.indices(primitive.triangles, len(positions))
    if primitive.normals is not None:
        attributes["NORMAL"] = document.attribute(primitive.normals.astype(np.float32))
    if primitive.uvs is not None:
        attributes["TEXCOORD_0"] = document.attribute(primitive.uvs.astype(np.float32))
    if primitive.colours is not None:
        colours = _LINEAR_OF_BYTE[primitive.colours]
        colours[:, 3:] = primitive.colours[:, 3:].astype(np.uint16) * 257
        attributes["COLOR_0"] = document.attribute(colours, normalized=True)
    if primitive.feature_ids is not None:
        attributes["_FEATURE_ID_0"] = document.attribute(primitive.feature_ids.astype(np.float32))
        count = int(np.count_nonzero(np.bincount(primitive.feature_ids)))
        ids = {"featureCount": count, "attribute": 0, "propertyTable": 0}
        document.extend(described, "EXT_mesh_features", {"featureIds": [ids]})
    if primitive.properties:
        metadata.add_vertex_properties(document, described, primitive.properties)
    return described


def _add_material(document: Document, material: Material) -> int:
    surface: dict[str, Any] = {"baseColorFactor": list(material.colour), "metallicFactor": 0}
    if material.image:
        kind = "image/png" if material.image.startswith(b"\x89PNG") else "image/jpeg"
        image = {"bufferView": document.view(material.image), "mimeType": kind}
        across, down = material.wrap
        # Mipmaps would mix the neighbouring patches of an atlas, whose levels of detail do the job.
        shrink = _LINEAR if across == down == CLAMP else _MIPMAPPED
        sampler = {"magFilter": _LINEAR, "minFilter": shrink, "wrapS": across, "wrapT": down}
        texture = {
            "source": document.add("images", image),
            "sampler": document.add("samplers", sampler),
        }
        surface["baseColorTexture"] = {"index": document.add("textures", texture)}
    described = {
        "pbrMetallicRoughness": surface,
        "doubleSided": material.double_sided,
        "alphaMode": material.alpha_mode,
    }
    if material.alpha_mode == "MASK":
        described["alphaCutoff"] = material.alpha_cutoff
    if material.unlit:
        document.extend(described, "KHR_materials_unlit", {})
    return document.add("materials", described)
