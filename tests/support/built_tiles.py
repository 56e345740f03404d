"""Read and check built 3D Tiles from the specifications, with none of the product's code."""

import itertools
import json
import struct
import subprocess

import numpy as np
from pyproj import Transformer

from tests.support.needs import npm_package, program

TO_DEGREES = Transformer.from_crs("EPSG:4978", "EPSG:4979", always_xy=True)
_DTYPES = {5121: "u1", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_VALIDATE = """
const [validator, ...files] = process.argv.slice(1);
Promise.all(files.map(async file => {
  const report = await require(validator).validateBytes(require("fs").readFileSync(file));
  return report.issues.messages.filter(m => m.severity === 0).map(m => ({file, ...m}));
})).then(errors => console.log(JSON.stringify(errors.flat())));
"""


def validator_errors(paths):
    """The errors that Khronos' gltf-validator finds in GLB files."""
    command = [program("node"), "-e", _VALIDATE, npm_package("gltf-validator"), *paths]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


class Glb:
    """`transform` is that of its tile."""

    def __init__(self, path, transform=None):
        self.path, self.transform = path, np.eye(4) if transform is None else transform
        data = path.read_bytes()
        (length,) = struct.unpack_from("<I", data, 12)
        self.json, self.binary = json.loads(data[20 : 20 + length]), data[28 + length :]
        self.primitives = self.json["meshes"][0]["primitives"]

    def view(self, index):
        view = self.json["bufferViews"][index]
        return self.binary[view["byteOffset"] :][: view["byteLength"]]

    def accessor(self, index):
        accessor = self.json["accessors"][index]
        values = np.frombuffer(
            self.view(accessor["bufferView"]), _DTYPES[accessor["componentType"]]
        )
        width = 1 if accessor["type"] == "SCALAR" else int(accessor["type"][-1])
        return values.reshape(accessor["count"], -1)[:, :width]

    def attribute(self, primitive, name):
        return self.accessor(primitive["attributes"][name])

    def faces(self, primitive):
        return self.accessor(primitive["indices"]).reshape(-1, 3).astype(int)

    def image(self, primitive):
        surface = self.json["materials"][primitive["material"]]["pbrMetallicRoughness"]
        texture = self.json["textures"][surface["baseColorTexture"]["index"]]
        return self.view(self.json["images"][texture["source"]]["bufferView"])

    def ecef(self, primitive):
        y_up_to_z_up = np.array([[1, 0, 0, 0], [0, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
        matrix = (
            self.transform @ y_up_to_z_up @ np.reshape(self.json["nodes"][0]["matrix"], (4, 4)).T
        )
        return self.attribute(primitive, "POSITION") @ matrix[:3, :3].T + matrix[:3, 3]

    def triangles(self):
        """(n, 3, 3) earth-centred corners."""
        return np.concatenate([self.ecef(each)[self.faces(each)] for each in self.primitives])

    def properties(self):
        """The features' values by property id."""
        extension = self.json["extensions"]["EXT_structural_metadata"]
        table = extension["propertyTables"][0]
        found = {}
        for name, column in table["properties"].items():
            definition = extension["schema"]["classes"][table["class"]]["properties"][name]
            data = self.view(column["values"])
            if definition["type"] == "STRING":
                offsets = np.frombuffer(self.view(column["stringOffsets"]), "<u4")
                found[name] = [data[a:b].decode() for a, b in itertools.pairwise(offsets)]
            elif definition["type"] == "BOOLEAN":
                found[name] = [bool(data[i // 8] >> i % 8 & 1) for i in range(table["count"])]
            else:
                numbers = np.frombuffer(data, "<f8").tolist()
                found[name] = [None if n == definition["noData"] else n for n in numbers]
        return found


def degrees(ecef):
    """Longitude, latitude and height along the last axis."""
    return np.stack(TO_DEGREES.transform(*np.moveaxis(ecef, -1, 0)), axis=-1)


def checked_contents(folder):
    """Every GLB of a tileset, with its `depth`, `error` and whether it `is_leaf`.

    Asserts that volumes hold their children and their content, and that errors never rise.
    """
    document = json.loads((folder / "tileset.json").read_text())
    assert document["asset"]["version"] == "1.1"
    root = document["root"]
    transform = np.reshape(root.get("transform", np.eye(4)), (4, 4)).T

    def visit(tile, outer, outer_error, depth):
        low, high = _corners(tile["boundingVolume"])
        assert (low >= outer[0] - 1e-9).all() and (high <= outer[1] + 1e-9).all()
        assert 0 <= tile["geometricError"] <= outer_error
        children, uri = tile.get("children", []), tile.get("content", {}).get("uri", "")
        if uri.endswith(".json"):
            children = [json.loads((folder / uri).read_text())["root"]]
        elif uri:
            glb = Glb(folder / uri, transform)
            glb.depth, glb.error, glb.is_leaf = depth, tile["geometricError"], not children
            points = np.concatenate([glb.ecef(each) for each in glb.primitives])
            if "box" in tile["boundingVolume"]:
                points = (points - transform[:3, 3]) @ transform[:3, :3]
            else:
                points = degrees(points)
            assert (points >= low).all() and (points <= high).all(), uri
            yield glb
        for child in children:
            yield from visit(child, (low, high), tile["geometricError"], depth + 1)

    return list(visit(root, (-np.inf, np.inf), document["geometricError"], 0))


def _corners(volume):
    if "box" in volume:
        centre, half = np.array(volume["box"][:3]), np.array(volume["box"][3::4])
        return centre - half, centre + half
    west, south, east, north = np.degrees(volume["region"][:4])
    return np.array([west, south, volume["region"][4]]), np.array(
        [east, north, volume["region"][5]]
    )
