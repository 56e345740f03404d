"""Find grids, and the tile that a request names."""

from django.utils.translation import gettext as _

from catalog import snapshot
from realscene_core.errors import InvalidParameter, excerpt
from realscene_core.grids import ALIASES, BUILT_IN, Grid, Tile
from realscene_core.params import Params, not_one_of
from tiles.models import CustomGrid

_BY_NAME = {grid.name.lower(): grid for grid in BUILT_IN}
_BY_NAME |= {alias: _BY_NAME[name.lower()] for alias, name in ALIASES.items()}


def all_grids() -> list[Grid]:
    return [*BUILT_IN, *_custom_grids().values()]


def find_grid(name: str) -> Grid | None:
    return _BY_NAME.get(name.lower()) or _custom_grids().get(name.lower())


def _custom_grids() -> dict[str, Grid]:
    return snapshot.current().memo(
        CustomGrid, lambda: {row.name.lower(): row.grid for row in CustomGrid.objects.all()}
    )


def requested_grid(params: Params, default: Grid) -> Grid:
    """Annex A sends `tilematrixset=1` for the layer's default."""
    name = params.text("tileMatrixSet", "1")
    grid = default if name == "1" else find_grid(name)
    if grid is None:
        raise not_one_of("tileMatrixSet", name, (each.name for each in all_grids()))
    return grid


def requested_tile(params: Params, grid: Grid) -> Tile:
    # GeoServer's clients write level 5 as "EPSG:4326:5".
    matrix = params.required("tileMatrix")
    digits = matrix.rpartition(":")[2]
    level = int(digits) if digits.isdecimal() and len(digits) < 4 else -1
    if not grid.first_level <= level <= grid.last_level:
        reason = _("%(value)s is not a level of %(grid)s, which has %(first)d to %(last)d.")
        names = {"grid": grid.name, "first": grid.first_level, "last": grid.last_level}
        raise InvalidParameter("tileMatrix", reason % {"value": excerpt(matrix), **names})
    columns, rows = grid.matrix_size(level)
    col, row = params.integer("tileCol"), params.integer("tileRow")
    if not 0 <= row < rows:
        raise out_of_range("tileRow", level, rows)
    if not 0 <= col < columns:
        raise out_of_range("tileCol", level, columns)
    return Tile(grid, level, col, row)


def out_of_range(parameter: str, level: int, count: int) -> InvalidParameter:
    reason = _("level %(level)d has 0 to %(last)d.") % {"level": level, "last": count - 1}
    return InvalidParameter(parameter, reason, ogc_code="TileOutOfRange")
