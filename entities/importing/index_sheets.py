"""Tell the index of a delivery's sheets (接图表) from real entities."""

import re
from pathlib import PureWindowsPath

import numpy as np
import shapely

from catalog.survey.claims import Pool
from catalog.survey.names import Vocabulary
from entities.importing.tables import Chunk
from entities.importing.units import Unit

_WORDS = Vocabulary(
    {
        "sure": "接图表 接合表 结合表 接合图 结合图 图幅索引 分幅索引 索引图 分幅图 "
        "图廓 jtb tileindex",
        "about": "元数据 metadata pos",
        "likely": "index idx 索引 分幅 图幅",
    }
)
_PRODUCT = re.compile(r"t?dom|d[est]m|la[sz]|[\W_]")
_LONGEST = 20_000


def sheet_names(pool: Pool) -> set[str]:
    """Of the sheets, blocks and their folders that other datasets have."""
    found = set()
    for claim in pool.claims:
        for file in claim.files[:: len(claim.files) // _LONGEST + 1]:
            found |= {_plain(file.name), _plain(file.parent.name)}
    return found - {""}


def _plain(name: str) -> str:
    return _PRODUCT.sub("", re.sub(r"\.[a-z]\w{1,3}$", "", PureWindowsPath(name).name.lower()))


def is_index(unit: Unit, sheets: set[str]) -> bool:
    """It is all rectangles that bear the sheets' names, or else is called an index."""
    if not sheets or unit.format == "cityjson":
        return False
    words = _WORDS.read("/".join(unit.name.split("/")[-2:]))
    if "sure" in _WORDS.read(unit.path.name):
        return True
    if not unit.tables or len(unit.tables) > 1:
        return False
    head = unit.tables[0][0].head
    return _are_rectangles(head) and (
        bool({"sure", "likely"} & set(words)) or _names_sheets(head, sheets)
    )


def is_metadata(unit: Unit) -> bool:
    """A sheet's metadata has its corners, and a flight's log has where each photo was taken."""
    return unit.format == "sheet" and "about" in _WORDS.read(unit.path.name)


def _are_rectangles(head: Chunk) -> bool:
    if head.shapes is None or not len(shapes := head.shapes[:200]):
        return False
    with np.errstate(invalid="ignore", divide="ignore"):
        filled = shapely.area(shapes) / shapely.area(shapely.oriented_envelope(shapes))
    return bool(np.mean(filled > 0.95) > 0.9)


def _names_sheets(head: Chunk, sheets: set[str]) -> bool:
    for values in head.columns.values():
        listed = {_plain(value) for value in values[:1000] if isinstance(value, str)}
        named = [name for name in listed & sheets if len(name) > 2]
        if named and len(named) >= min(len(listed), len(sheets)) / 2:
            return True
    return False
