"""Read the surfaces of glTF 2.0 and GLB files, as they stand in their scene."""

import base64
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import DracoPy
import numpy as np
from django.utils.translation import gettext as _
from numpy.typing import NDArray

from realscene_core import text
from realscene_core.crs import Floats
from realscene_core.errors import DataError, excerpt
from tiles.scene.meshes.model import TRIANGLES, Look, Part, colour_bytes, damaged, triangles_of
from tiles.scene.meshes.references import References
from tiles.scene.meshes.textures import Texture
from tiles.scene.writing.document import COMPONENT_TYPES
from tiles.scene.writing.frames import transformed
from tiles.scene.writing.glb import CLAMP, REPEAT, to_screen

Json = dict[str, Any]

_DTYPES = {code: np.dtype(name) for name, code in COMPONENT_TYPES.items()}
_WIDTHS = {"SCALAR": 1, "VEC2": 2, "VEC3": 3, "VEC4": 4}
_MIRRORED = 33648
_DRACO = "KHR_draco_mesh_compression"
_UNREADABLE = {"EXT_meshopt_compression", "KHR_meshopt_compression", "KHR_texture_basisu"}
_MAX_UNSTORED_ROWS = 10_000_000
_FAULTS = (
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    OverflowError,
    RecursionError,
    struct.error,
    DracoPy.FileTypeException,
)


def read_gltf(path: Path, references: References) -> Iterator[Part]:
    """Parts in the file's own axes, where y is usually up."""
    try:
        yield from _Reader(path, references).parts()
    except _FAULTS as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from error


def _mapped(path: Path) -> NDArray[np.uint8]:
    return np.asarray(np.memmap(path, np.uint8, "r"))


class _Reader:
    def __init__(self, path: Path, references: References) -> None:
        self.path, self.references = path, references
        self.buffers: dict[int, NDArray[np.uint8]] = {}
        self.textures: dict[int, Texture | None] = {}
        data = _mapped(path)
        if data[:4].tobytes() == b"glTF":
            version, total, length = struct.unpack_from("<III", data.data, 4)
            if version != 2:
                raise self._unsupported(f"glTF {version}")
            if total > len(data):
                raise damaged(path, _("it ends early"))
            # Some exporters pad the text with zeros.
            data, self.binary = np.trim_zeros(data[20 : 20 + length], "b"), data[28 + length :]
        self.json: Json = text.load_json(data.tobytes(), path.name)
        if not (stated := str(self.json["asset"]["version"])).startswith("2"):
            raise self._unsupported(f"glTF {stated}")
        if needed := _UNREADABLE.intersection(self.json.get("extensionsRequired", [])):
            raise self._unsupported(min(needed))

    def _unsupported(self, feature: str) -> DataError:
        message = _(
            "%(name)s uses %(feature)s, which cannot be read. Export it as glTF 2.0, plain or "
            "with Draco, and with JPEG or PNG textures."
        )
        return DataError(message % {"name": self.path.name, "feature": excerpt(feature)})

    def parts(self) -> Iterator[Part]:
        nodes = self.json.get("nodes", [])
        if scenes := self.json.get("scenes"):
            roots = scenes[self.json.get("scene", 0)].get("nodes", [])
        else:
            inner = {child for node in nodes for child in node.get("children", [])}
            roots = [index for index in range(len(nodes)) if index not in inner]
        waiting, seen = [(index, np.eye(4)) for index in roots], set()
        while waiting:
            index, outer = waiting.pop()
            if index in seen:
                raise ValueError(f"node {index} has two parents")
            seen.add(index)
            node = nodes[index]
            matrix = outer @ _matrix(node)
            waiting += [(child, matrix) for child in node.get("children", [])]
            if "mesh" in node:
                for primitive in self.json["meshes"][node["mesh"]]["primitives"]:
                    if "POSITION" in primitive["attributes"]:
                        yield from self._copies(self._part(primitive), node, matrix)

    def _copies(self, part: Part, node: Json, matrix: Floats) -> Iterator[Part]:
        """The part where its node puts it, once for each instance."""
        instancing = _extension(node, "EXT_mesh_gpu_instancing").get("attributes", {})
        columns = {name.lower(): self._accessor(index) for name, index in instancing.items()}
        instances = (
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        )
        for instance in instances if columns else [{}]:
            positions = transformed(part.positions, matrix @ _matrix(instance))
            yield Part(positions, part.triangles, part.look, part.uvs, part.colours)

    def _part(self, primitive: Json) -> Part:
        attributes, faces = self._decompressed(primitive)

        def attribute(name: str) -> NDArray[Any] | None:
            index = primitive["attributes"].get(name)
            values = None if index is None else self._accessor(index, attributes.get(name))
            if values is not None and name != "POSITION" and len(values) != len(positions):
                raise ValueError(f"{name} does not match POSITION")
            return values

        positions = np.asarray(attribute("POSITION"), float).reshape(-1, 3)
        if faces is None:
            stated = primitive.get("indices")
            indices = np.arange(len(positions)) if stated is None else self._accessor(stated)
            faces = triangles_of(primitive.get("mode", TRIANGLES), indices.ravel())
        if len(faces) and not 0 <= faces.min() <= faces.max() < len(positions):
            raise damaged(self.path, _("a face uses a vertex that the file lacks"))
        material = self.json["materials"][primitive["material"]] if "material" in primitive else {}
        colours = attribute("COLOR_0")
        look, mapping = self._look(material, coloured=colours is not None)
        part = Part(positions, faces, look)
        change = _extension(mapping, "KHR_texture_transform")
        uvs = attribute(f"TEXCOORD_{change.get('texCoord', mapping.get('texCoord', 0))}")
        if uvs is not None:
            sine, cosine = np.sin(change.get("rotation", 0)), np.cos(change.get("rotation", 0))
            turned = (uvs * change.get("scale", 1)) @ np.array([[cosine, -sine], [sine, cosine]])
            part.uvs = turned + change.get("offset", 0)
        if colours is not None:
            part.colours = colour_bytes(np.hstack([to_screen(colours[:, :3]), colours[:, 3:]]))
        return part

    def _decompressed(self, primitive: Json) -> tuple[dict[str, NDArray[Any]], NDArray[Any] | None]:
        if not (draco := _extension(primitive, _DRACO)):
            return {}, None
        mesh = DracoPy.decode(self._view(draco["bufferView"]).tobytes())
        attributes = {
            name: mesh.get_attribute_by_unique_id(number)["data"]
            for name, number in draco["attributes"].items()
        }
        return attributes, np.asarray(getattr(mesh, "faces", []), np.intp).reshape(-1, 3)

    def _look(self, material: Json, coloured: bool) -> tuple[Look, Json]:
        """The look, and the member that says how its texture is mapped."""
        surface = material.get("pbrMetallicRoughness", {})
        glossy = _extension(material, "KHR_materials_pbrSpecularGlossiness")
        mapping = surface.get("baseColorTexture") or glossy.get("diffuseTexture") or {}
        colour = surface.get("baseColorFactor") or glossy.get("diffuseFactor") or [1] * 4
        if not mapping and "emissiveTexture" in material:
            # Some photogrammetry tools make a photograph glow, to keep light off it.
            mapping, colour = material["emissiveTexture"], [1] * 4
        stated = self.json["textures"][mapping["index"]] if mapping else {}
        texture = self._texture((_extension(stated, "EXT_texture_webp") or stated).get("source"))
        sampler = self.json["samplers"][stated["sampler"]] if "sampler" in stated else {}
        across, down = (
            sampler[key] if sampler.get(key) in (CLAMP, _MIRRORED) else REPEAT
            for key in ("wrapS", "wrapT")
        )
        mode = material["alphaMode"] if material.get("alphaMode") in ("MASK", "BLEND") else "OPAQUE"
        unlit = texture or coloured or "KHR_materials_unlit" in material.get("extensions", {})
        channels = tuple(np.nan_to_num(np.array(colour, float)).clip(0, 1).reshape(4).tolist())
        return Look(channels, texture, (across, down), mode, not unlit), mapping

    def _texture(self, index: int | None) -> Texture | None:
        if index is None:
            return None
        if index not in self.textures:
            image = self.json["images"][index]
            source = (
                self._view(image["bufferView"]) if "bufferView" in image else self._at(image["uri"])
            )
            name = source.name if isinstance(source, Path) else f"{self.path.name} #{index}"
            self.textures[index] = None if source is None else Texture(name, source)
        return self.textures[index]

    def _at(self, uri: str) -> Path | NDArray[np.uint8] | None:
        if uri.startswith("data:"):
            return np.frombuffer(base64.b64decode(uri.partition(",")[2]), np.uint8)
        return self.references.find(self.path, unquote(uri))

    def _view(self, index: int) -> NDArray[np.uint8]:
        view = self.json["bufferViews"][index]
        if (number := view["buffer"]) not in self.buffers:
            uri = self.json["buffers"][number].get("uri")
            source = self.binary if uri is None else self._at(uri)
            if source is None:
                message = _("%(name)s needs %(other)s, which is not in the selected folder.")
                raise DataError(message % {"name": self.path.name, "other": excerpt(uri)})
            self.buffers[number] = _mapped(source) if isinstance(source, Path) else source
        return self.buffers[number][view.get("byteOffset", 0) :][: view["byteLength"]]

    def _accessor(self, index: int, decoded: NDArray[Any] | None = None) -> NDArray[Any]:
        accessor = self.json["accessors"][index]
        dtype, width = _DTYPES[accessor["componentType"]], _WIDTHS[accessor["type"]]
        if decoded is not None:
            values = decoded
        elif "bufferView" in accessor:
            values = self._rows(accessor, accessor["count"], width, dtype)
        else:
            values = np.zeros((min(accessor["count"], _MAX_UNSTORED_ROWS), width), dtype)
        if sparse := accessor.get("sparse"):
            count, places = sparse["count"], sparse["indices"]
            rows = self._rows(places, count, 1, _DTYPES[places["componentType"]]).ravel()
            values = values.copy()
            values[rows] = self._rows(sparse["values"], count, width, dtype)
        if accessor.get("normalized") and values.dtype.kind != "f":
            return np.maximum(values / np.iinfo(dtype).max, -1)
        return values

    def _rows(self, place: Json, count: int, width: int, dtype: np.dtype[Any]) -> NDArray[Any]:
        index = place["bufferView"]
        stride = max(self.json["bufferViews"][index].get("byteStride", 0), width * dtype.itemsize)
        offset = place.get("byteOffset", 0)
        if offset < 0:
            raise ValueError("byteOffset is negative")
        return np.ndarray(
            (count, width), dtype, self._view(index), offset, (stride, dtype.itemsize)
        )


def _extension(owner: Json, name: str) -> Json:
    found: Json = owner.get("extensions", {}).get(name, {})
    return found


def _matrix(node: Json) -> Floats:
    if "matrix" in node:
        return np.array(node["matrix"], float).reshape(4, 4).T
    x, y, z, w = node.get("rotation", (0, 0, 0, 1))
    spin = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]], float)
    matrix = np.eye(4)
    matrix[:3, :3] = (np.eye(3) + 2 * w * spin + 2 * spin @ spin) * node.get("scale", 1)
    matrix[:3, 3] = node.get("translation", 0)
    return matrix
