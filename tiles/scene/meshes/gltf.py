"""Read the surfaces of glTF 2.0 and GLB files, as they stand in their scene."""

import base64
import struct
from collections.abc import Iterator, Sequence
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
from tiles.scene.causes import cause_of
from tiles.scene.meshes.colouring import shows_light_map
from tiles.scene.meshes.model import (
    POINTS,
    TRIANGLES,
    Look,
    Part,
    colour_bytes,
    damaged,
    other_shapes,
    triangles_of,
)
from tiles.scene.meshes.reading import OPAQUE
from tiles.scene.meshes.references import References
from tiles.scene.meshes.textures import Texture
from tiles.scene.meshes.transparency import note_glass
from tiles.scene.writing.document import COMPONENT_TYPES
from tiles.scene.writing.frames import posed, transformed
from tiles.scene.writing.glb import CLAMP, MIRRORED, REPEAT, to_screen

Json = dict[str, Any]

_DTYPES = {code: np.dtype(name) for name, code in COMPONENT_TYPES.items()}
_WIDTHS = {"SCALAR": 1, "VEC2": 2, "VEC3": 3, "VEC4": 4}
_OTHER_MAPS = ("normalTexture", "occlusionTexture", "emissiveTexture", "metallicRoughnessTexture")
_DRACO = "KHR_draco_mesh_compression"
_UNREADABLE = {"EXT_meshopt_compression", "KHR_meshopt_compression", "KHR_texture_basisu"}
_MAX_UNSTORED_ROWS = 10_000_000
# Tiles have no reflections, without which wholly clear glass would vanish.
_CLEAREST_GLASS = 0.7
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
        raise damaged(path, cause_of(error)) from error


def _mapped(path: Path) -> NDArray[np.uint8]:
    if not path.stat().st_size:
        raise damaged(path, _("it is empty"))
    return np.asarray(np.memmap(path, np.uint8, "r"))


class _Reader:
    def __init__(self, path: Path, references: References) -> None:
        self.path, self.references, self.reading = path, references, references.reading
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
        self._count_unused()
        waiting, seen = [(index, np.eye(4)) for index in roots], set()
        while waiting:
            index, outer = waiting.pop()
            if index in seen:
                raise ValueError(_("node %s has two parents") % index)
            seen.add(index)
            node = nodes[index]
            matrix = outer @ _matrix(node)
            waiting += [(child, matrix) for child in node.get("children", [])]
            if "mesh" in node:
                mesh = self.json["meshes"][node["mesh"]]
                weights = node.get("weights", mesh.get("weights", ()))
                for primitive in mesh["primitives"]:
                    if "POSITION" in primitive["attributes"]:
                        yield from self._copies(self._part(primitive, weights), node, matrix)

    def _count_unused(self) -> None:
        unused = self.reading.unused
        unused[_("animations and skins")] += sum(
            len(self.json.get(key, ())) for key in ("animations", "skins")
        )
        unused[_("other scenes")] += len(self.json.get("scenes", ())[1:])
        for material in self.json.get("materials", ()):
            members = material | material.get("pbrMetallicRoughness", {})
            if "baseColorTexture" not in members:
                members.pop("emissiveTexture", None)
            unused[_("maps other than colour and opacity")] += len(members.keys() & _OTHER_MAPS)

    def _copies(self, part: Part, node: Json, matrix: Floats) -> Iterator[Part]:
        """The part where its node puts it, once for each instance."""
        instancing = _extension(node, "EXT_mesh_gpu_instancing").get("attributes", {})
        columns = {name.lower(): self._accessor(index) for name, index in instancing.items()}
        instances = (
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        )
        for instance in instances if columns else [{}]:
            positions = transformed(part.positions, matrix @ _matrix(instance))
            self.reading.tally.read += len(part.triangles)
            yield Part(positions, part.triangles, part.look, part.uvs, part.colours)

    def _part(self, primitive: Json, weights: Sequence[float]) -> Part:
        attributes, faces = self._decompressed(primitive)

        def attribute(name: str) -> NDArray[Any] | None:
            index = primitive["attributes"].get(name)
            values = None if index is None else self._accessor(index, attributes.get(name))
            if values is not None and name != "POSITION" and len(values) != len(positions):
                raise ValueError(_("its vertices and their %s differ in number") % name)
            return values

        positions = np.asarray(attribute("POSITION"), float).reshape(-1, 3)
        for weight, target in zip(weights, primitive.get("targets", ()), strict=False):
            if weight and "POSITION" in target:
                positions = positions + weight * self._accessor(target["POSITION"])
        if faces is None or not len(faces):
            stated = primitive.get("indices")
            indices = np.arange(len(positions)) if stated is None else self._accessor(stated)
            mode = primitive.get("mode", TRIANGLES) if faces is None else POINTS
            faces = triangles_of(mode, indices.ravel())
            self.reading.omitted += other_shapes(mode, indices.size)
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
        name = str(material.get("name") or self.path.name)
        glows = not mapping and "emissiveTexture" in material
        if glows and shows_light_map(colour[:3], name, self.reading):
            mapping, colour = material["emissiveTexture"], [1] * 4
        stated = self.json["textures"][mapping["index"]] if mapping else {}
        # A picture that only an extension names may be WebP or DDS.
        offers = (
            _extension(stated, "EXT_texture_webp"),
            stated,
            *stated.get("extensions", {}).values(),
        )
        texture = self._texture(next((each["source"] for each in offers if "source" in each), None))
        sampler = self.json["samplers"][stated["sampler"]] if "sampler" in stated else {}
        across, down = (
            sampler[key] if sampler.get(key) in (CLAMP, MIRRORED) else REPEAT
            for key in ("wrapS", "wrapT")
        )
        mode = material["alphaMode"] if material.get("alphaMode") in ("MASK", "BLEND") else "OPAQUE"
        texture = texture.opaque if texture and mode == "OPAQUE" else texture
        unlit = texture or coloured or "KHR_materials_unlit" in material.get("extensions", {})
        channels = tuple(np.nan_to_num(np.array(colour, float)).clip(0, 1).reshape(4).tolist())
        cutoff = float(np.clip(np.nan_to_num(float(material.get("alphaCutoff", 0.5))), 0, 2))
        if clearness := self._clearness(material, name):
            channels, mode = (*channels[:3], channels[3] * (1 - clearness)), "BLEND"
        return Look(channels, texture, (across, down), mode, not unlit, cutoff), mapping

    def _clearness(self, material: Json, name: str) -> float:
        glass = _extension(material, "KHR_materials_transmission")
        factor = float(glass.get("transmissionFactor", 0))
        if not factor > 0 or self.reading.transparency == OPAQUE:
            return 0
        if "transmissionTexture" in glass:
            message = _(
                "These materials have a map of where they are glass, which is not used "
                "(%(count)d): %(names)s. Export their transparency as alpha."
            )
            self.reading.note(message, name)
            return 0
        note_glass(name, self.reading)
        return min(factor, 1) * _CLEAREST_GLASS

    def _texture(self, index: int | None) -> Texture | None:
        if index is None:
            return None
        if index not in self.textures:
            image = self.json["images"][index]
            source = (
                self._view(image["bufferView"]) if "bufferView" in image else self._at(image["uri"])
            )
            name = source.name if isinstance(source, Path) else f"{self.path.name} #{index}"
            self.textures[index] = None if source is None else Texture(name, source, self.reading)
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
                message = _(
                    "%(name)s needs %(other)s, which is not in the selected folder. Add it, or "
                    "select a folder that holds both."
                )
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
        view = self._view(index)
        if offset < 0 or offset + (count - 1) * stride + width * dtype.itemsize > len(view):
            raise ValueError(_("a part of it lies outside the file"))
        return np.ndarray((count, width), dtype, view, offset, (stride, dtype.itemsize))


def _extension(owner: Json, name: str) -> Json:
    found: Json = owner.get("extensions", {}).get(name, {})
    return found


def _matrix(node: Json) -> Floats:
    if "matrix" in node:
        return np.array(node["matrix"], float).reshape(4, 4).T
    rotation = node.get("rotation", (0, 0, 0, 1))
    return posed(node.get("translation", 0), rotation, node.get("scale", 1))
