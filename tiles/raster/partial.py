"""Overviews for a collar that only some bands have, as where infrared reaches beyond the colours.

GDAL would take it for data, average it into its neighbours and move it off the no-data value. So
those bands get overviews of their own.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from lxml import etree
from lxml.builder import E
from rasterio.io import DatasetReader

from tiles.raster import fills, nodata, rewriting
from tiles.raster.files import open_plain

_COLOURS = 3


def collared_bands(raster: DatasetReader, shown: Sequence[int]) -> list[int]:
    """Those that are empty together where others are not: the shown ones, or any three or more."""
    if raster.count <= _COLOURS or raster.nodata is None or nodata.is_far(raster.nodata):
        return []
    empty = nodata.equals(raster.read(out_shape=fills.lattice_of(raster)), raster.nodata)
    counts = empty.sum(axis=0)
    patterns = empty[:, (counts >= _COLOURS) & (counts < raster.count)]
    if not patterns.size:
        return []
    if shown and patterns[np.array(shown) - 1].all(axis=0).any():
        return sorted(shown)
    kinds, times = np.unique(patterns, axis=1, return_counts=True)
    return [int(index) + 1 for index in np.flatnonzero(kinds[:, times.argmax()])]


def only(raster: DatasetReader, bands: list[int]) -> etree._Element:
    """A description with just these bands."""
    root: etree._Element = rewriting.description_of(raster)
    for number, band in enumerate(root.findall("VRTRasterBand"), 1):
        if number in bands:
            band.set("band", str(bands.index(number) + 1))
        else:
            root.remove(band)
    return root


def joined(whole: Path, part: Path, bands: list[int]) -> str:
    """A description of the COG `whole`, in which `bands` have their overviews from `part`."""
    with open_plain(whole) as raster:
        root, levels = rewriting.description_of(raster), len(raster.overviews(1))
    rewriting.remove(root, "OverviewList", "*/Overview")
    for number, band in enumerate(root.findall("VRTRasterBand"), 1):
        file, index = (part, bands.index(number) + 1) if number in bands else (whole, number)
        for level in range(levels):
            name = E.SourceFilename(f"GTIFF_DIR:{level + 2}:{file}")
            band.append(E.Overview(name, E.SourceBand(str(index))))
    return str(etree.tostring(root, encoding="unicode"))
