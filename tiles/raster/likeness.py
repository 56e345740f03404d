"""Tell when sheets whose headers differ hold the same kind of picture."""

from collections.abc import Mapping, Sequence
from typing import Any

from realscene_core.errors import DataError
from tiles.raster import examining
from tiles.raster.examining import Sheet
from tiles.raster.files import open_raster
from tiles.raster.headers import Layout
from tiles.raster.listing import Raster


def true_layout(
    rasters: Sequence[Raster], layout: Layout, others: set[Layout], options: Mapping[str, Any]
) -> Layout:
    """One of `others`, if these are 8-bit pictures in a wider type or their alpha is data.

    Pixels are read only where there is such a layout to join.
    """
    depth, alpha = str(options.get("bit_depth") or ""), options.get("alpha")
    may_narrow = depth == "8" or (layout.dtype in examining.WIDENED_TYPES and not depth)
    types = ["uint8", layout.dtype] if may_narrow else [layout.dtype]
    counts = [layout.bands] if alpha == examining.TRANSPARENCY else [layout.bands + 1, layout.bands]
    wanted = [Layout(dtype, count, layout.is_palette) for dtype in types for count in counts]
    wanted = [each for each in wanted if each in others and each != layout]
    sheets = _examined(rasters) if wanted else []
    holds_bytes = depth == "8" or all(sheet.holds_bytes for sheet in sheets)
    has_data_band = all(sheet.scene.alpha_band for sheet in sheets) and (
        alpha == examining.DATA or any(sheet.alpha_verdict for sheet in sheets)
    )
    for each in wanted if sheets else ():
        if (each.dtype == layout.dtype or holds_bytes) and (
            each.bands == layout.bands or has_data_band
        ):
            return each
    return layout


def _examined(rasters: Sequence[Raster]) -> list[Sheet]:
    sheets = []
    for each in rasters:
        try:
            with open_raster(each.file, each.table, each.prefer) as raster:
                sheets.append(examining.examined(raster, each.file))
        except DataError:
            return []
    return sheets
