"""A glTF document being put together, and its binary chunk."""

import struct
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

COMPONENT_TYPES = {
    "int8": 5120,
    "uint8": 5121,
    "int16": 5122,
    "uint16": 5123,
    "uint32": 5125,
    "float32": 5126,
}
_VERTICES, _INDICES = 34962, 34963


class Document:
    def __init__(self) -> None:
        self.json: dict[str, Any] = {"asset": {"version": "2.0", "generator": "realscene"}}
        self._chunks: list[bytes] = []
        self._length = 0

    def add(self, collection: str, item: dict[str, Any]) -> int:
        items = self.json.setdefault(collection, [])
        items.append(item)
        return len(items) - 1

    def extend(self, owner: dict[str, Any], name: str, extension: dict[str, Any]) -> None:
        owner.setdefault("extensions", {})[name] = extension
        if name not in self.json.setdefault("extensionsUsed", []):
            self.json["extensionsUsed"].append(name)

    def view(self, data: bytes, **members: int) -> int:
        # glTF forbids empty views, and metadata wants each to start on a multiple of 8.
        data = data or b"\0"
        place = {"buffer": 0, "byteOffset": self._length, "byteLength": len(data)}
        padding = bytes(-len(data) % 8)
        self._chunks += [data, padding]
        self._length += len(data) + len(padding)
        return self.add("bufferViews", place | members)

    def attribute(self, values: NDArray[Any], **members: Any) -> int:
        """An accessor for one value or one row of values per vertex."""
        rows = values.reshape(len(values), -1)
        width = rows.shape[1]
        # Each vertex must start on a multiple of 4 bytes.
        if spare := -width * rows.itemsize % 4 // rows.itemsize:
            padded = np.zeros((len(rows), width + spare), rows.dtype)
            padded[:, :width] = rows
            rows = padded
        stride = rows.shape[1] * rows.itemsize
        view = self.view(rows.tobytes(), target=_VERTICES, byteStride=stride)
        return self._accessor(view, rows, "SCALAR" if width == 1 else f"VEC{width}", members)

    def indices(self, triangles: NDArray[Any], vertex_count: int) -> int:
        flat = triangles.astype(np.uint16 if vertex_count < 0xFFFF else np.uint32).ravel()
        return self._accessor(self.view(flat.tobytes(), target=_INDICES), flat, "SCALAR", {})

    def _accessor(self, view: int, rows: NDArray[Any], shape: str, members: dict[str, Any]) -> int:
        layout = {"componentType": COMPONENT_TYPES[rows.dtype.name], "type": shape}
        return self.add("accessors", {"bufferView": view, "count": len(rows), **layout, **members})

    def to_glb(self) -> bytes:
        text = orjson.dumps(self.json | {"buffers": [{"byteLength": self._length}]})
        text += b" " * (-(len(text) + 28) % 8)
        header = struct.pack("<4sII", b"glTF", 2, 28 + len(text) + self._length)
        json_chunk = struct.pack("<I4s", len(text), b"JSON") + text
        binary_header = struct.pack("<I4s", self._length, b"BIN\0")
        return b"".join([header, json_chunk, binary_header, *self._chunks])
