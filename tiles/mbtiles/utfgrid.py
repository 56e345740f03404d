"""UTFGrid: what lies under each few pixels of a tile in an MBTiles file."""

import zlib
from contextlib import suppress
from typing import Any

import orjson

from realscene_core.errors import DataError
from realscene_core.text import load_json
from tiles.mbtiles.tileset import Tileset

Document = dict[str, Any]

_MAX_BYTES = 16 << 20
# Writers use zlib as often as the gzip that the specification names.
_ANY_HEADER = 32 + zlib.MAX_WBITS
_PLACE = "WHERE zoom_level = ? AND tile_column = ? AND tile_row = ?"


def empty() -> Document:
    return {"grid": [" "], "keys": [""], "data": {}}


def read(tileset: Tileset, level: int, col: int, row: int) -> Document | None:
    """A tile's grid with the data of its keys; None if it has none that can be read."""
    file, place = tileset.file, (level, col, tileset.stored_row(level, row))
    with suppress(DataError, zlib.error, LookupError, TypeError, ValueError):
        stored = file.look_up(f"SELECT grid FROM grids {_PLACE}", *place)[0][0]
        is_plain = isinstance(stored, str) or stored.startswith(b"{")
        text = (
            stored if is_plain else zlib.decompressobj(_ANY_HEADER).decompress(stored, _MAX_BYTES)
        )
        document = load_json(text.encode() if isinstance(text, str) else text, "grid")
        data = dict(document["data"]) if "data" in document else {}
        if file.has_table("grid_data"):
            pairs = file.look_up(f"SELECT key_name, key_json FROM grid_data {_PLACE}", *place)
            data |= {str(key): orjson.loads(value) for key, value in pairs}
        return {"grid": document["grid"], "keys": document["keys"], "data": data}
    return None


def properties_at(document: Document, across: float, down: float) -> Document | None:
    """At a point given as shares of the tile's width and height."""
    with suppress(LookupError, TypeError):
        line = document["grid"][int(down * len(document["grid"]))]
        code = ord(line[int(across * len(line))])
        # The encoding starts at a space, and skips the quote and the backslash.
        if key := document["keys"][code - 32 - (code >= 35) - (code >= 93)]:
            found = document["data"].get(str(key))
            return found if isinstance(found, dict) else {"key": key}
    return None
