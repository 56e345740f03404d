"""NSDTF text grids."""

import re
import tracemalloc

import numpy as np
import pytest

from realscene_core import text
from realscene_core.errors import DataError
from terrain.elevation import nsdtf
from terrain.elevation.sheets import Settings, open_sheet
from tests.support.fuzzing import mutated_bytes, mutated_text, survive
from tests.terrain.test_sources import FIXED_HEADER, NAMED_HEADER, TEXT_GRID, TEXT_HEIGHTS

NAMED = NAMED_HEADER.format(x=520000, y=3385000)
DEGREES = FIXED_HEADER.format(x=1141830, y=303000).replace("\nM\n", "\nS\n")
GRIDS = [
    (TEXT_GRID, "EPSG:4547"),
    (NAMED + TEXT_HEIGHTS, "EPSG:4547"),
    (NAMED + "NODATA_value:0\n\n" + TEXT_HEIGHTS.replace(" ", ".5,") + "\x1a", "EPSG:4547"),
    (DEGREES + "\n".join(TEXT_HEIGHTS.split()), "EPSG:4490"),
]
WORDS = ("K", "S", "D", ":", "Row:", "HZoom:", "\n", "\r", "\f", "\x85", "\u2028", "1_0", "高", ",")


def heights(path, crs="EPSG:4547"):
    sheet = open_sheet(path, path.name, Settings(crs))
    return sheet, np.concatenate([piece.heights for piece in sheet.pieces()])


def test_nsdtf(tmp_path, monkeypatch):
    path = tmp_path / "a.dem"

    def make(dice):
        grid, crs = dice.choice(GRIDS)
        data = grid.replace("\n", dice.choice(("\n", "\r\n", "\r"))).encode()
        if dice.random() < 0.8:
            data = mutated_text(dice, data, WORDS)
        if encoding := dice.choice(("", "", "gb18030", "utf-16", "utf-8-sig")):
            data = data.decode(errors="replace").encode(encoding)
        if dice.random() < 0.2:
            data = mutated_bytes(dice, data)
        return data, crs, dice.choice((7, 50, 1 << 20)) if len(data) < 10_000 else 4096

    def parse(case):
        data, crs, chunk = case
        monkeypatch.setattr(nsdtf, "_CHUNK_CHARACTERS", chunk)
        path.write_bytes(data)
        sheet, found = heights(path, crs)
        scene = sheet.scene
        assert found.shape == (scene.height, scene.width)
        assert np.isfinite([*scene.transform, *scene.extent, sheet.scale]).all()
        # The heights are the file's last words, none of them lost, split or joined.
        whole = data.decode(text.detect_encoding(data[:8192]), "replace")
        words = re.findall(r"[^\s,\x1a]+", whole)[-found.size :]
        assert not any("_" in word for word in words)
        with np.errstate(all="ignore"):
            expected = np.array([float(word) for word in words]) * sheet.scale
        assert np.array_equal(found.ravel(), expected, equal_nan=True)

    survive(make, parse, 500)


@pytest.mark.parametrize(
    ("grid", "cause"),
    [
        (TEXT_GRID + "\n" * 5000 + "7\n", "3 × 4 heights"),
        (TEXT_GRID.replace("2300", "2_00"), "'2_00' where a height"),
        (TEXT_GRID.replace("2300", "2" * 5000), "where a height"),
        (TEXT_GRID.replace("\n3\n", "\n2.1\n"), "no valid ROW"),
        (TEXT_GRID.replace("\n100\n", "\n1e-320\n"), "no valid HZOOM"),
        (TEXT_GRID.replace("\n100\n", "\n1_0\n"), "no valid HZOOM"),
        (NAMED + "HZoom:10\n" + TEXT_HEIGHTS, "no valid HZOOM"),
    ],
    ids=["late extra", "underscore", "endless", "part of a row", "tiny", "in header", "twice"],
)
def test_a_doubtful_grid_is_refused(tmp_path, monkeypatch, grid, cause):
    monkeypatch.setattr(nsdtf, "_CHUNK_CHARACTERS", 100)
    (tmp_path / "a.dem").write_text(grid)
    with pytest.raises(DataError, match=cause):
        heights(tmp_path / "a.dem")


@pytest.mark.parametrize(
    "remark", ["a\fb\u2028c", "x" * (8192 - len(NAMED.encode()) - 6)], ids=["breaks", "long"]
)
def test_a_remark_in_the_header_changes_no_height(tmp_path, remark):
    header = NAMED.replace("HZoom:100\n", "") + f"Remark:{remark}\nHZoom:100\n"
    (tmp_path / "a.dem").write_text(header + TEXT_HEIGHTS)
    assert heights(tmp_path / "a.dem")[1][0].tolist() == [10, 11, 12, 13]


def test_a_grid_on_one_line_is_read_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(nsdtf, "_CHUNK_CHARACTERS", 1000)
    path = tmp_path / "a.dem"
    path.write_text(NAMED.replace("Row:3\nCol:4", "Row:300\nCol:300") + "1234 " * 90_000)
    tracemalloc.start()
    try:
        total = sum(rows.sum() for rows in nsdtf.read_rows(path, nsdtf.read_header(path), 1))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert total == 1234 * 90_000 and peak < path.stat().st_size
