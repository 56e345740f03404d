import morecantile
import pytest

from realscene_core.crs import Bounds
from realscene_core.grids import BUILT_IN, Tile

GRIDS = {grid.name: grid for grid in BUILT_IN}


@pytest.mark.parametrize("name", ["WebMercatorQuad", "WorldCRS84Quad"])
def test_tiles_lie_where_morecantile_has_them(name):
    theirs = morecantile.tms.get(name)
    for level in range(20):
        tile = theirs.tile(114.3, 30.55, level)
        ours = Tile(GRIDS[name], level, tile.x, tile.y)
        assert ours.bounds == pytest.approx(tuple(theirs.xy_bounds(tile)), rel=1e-9, abs=1e-6)
        assert GRIDS[name].scale_denominator(level) == pytest.approx(
            theirs.matrix(level).scaleDenominator
        )


def test_tianditus_c_begins_at_level_1():
    grid = GRIDS["c"]
    assert (grid.levels[0], grid.matrix_size(1), grid.resolution(1)) == (1, (2, 1), 0.703125)
    assert grid.scale_denominator(1, 96) == pytest.approx(295829355.4545656)
    assert grid.tiles_in(Bounds(116.39, 39.91, 116.3901, 39.9101), 10).holds(843, 142)
