"""Small synthetic rasters."""

import io
import struct

import numpy as np
import rasterio
from PIL import Image
from rasterio.transform import Affine


def write_raster(path, values, crs="EPSG:4547", west=520_000, north=3_385_000, size=2.0, **profile):
    """`values` is (bands, rows, columns) or (rows, columns). The default place is in Wuhan."""
    values = values[None] if values.ndim == 2 else values
    path.parent.mkdir(parents=True, exist_ok=True)
    count, height, width = values.shape
    layout = {"count": count, "height": height, "width": width, "dtype": values.dtype}
    transform = Affine(size, 0, west, 0, -size, north)
    profile = {"driver": "GTiff", "crs": crs, "transform": transform, **layout, **profile}
    with rasterio.open(path, "w", **profile) as raster:
        raster.write(values)
    return path


def save_placed(picture, path, **options):
    """A picture that Pillow writes, with a world file and a .prj for the default place."""
    path.parent.mkdir(parents=True, exist_ok=True)
    picture.save(path, **options)
    path.with_suffix(".wld").write_text("2\n0\n0\n-2\n520001\n3384999\n")
    path.with_suffix(".prj").write_text(rasterio.CRS.from_epsg(4547).to_wkt())
    return path


def write_arcgis_grid(folder, heights, prj, west=520_000, north=3_385_000, size=2.0):
    """A float grid of at most 256 columns, in blocks of four rows. GDAL cannot write these."""
    rows, columns = heights.shape
    padded = np.zeros((-(-rows // 4) * 4, 256), ">f4")
    padded[:rows, :columns] = heights
    blocks = [struct.pack(">H", 2048) + block.tobytes() for block in padded.reshape(-1, 1024)]
    # Of the eight blocks in a row, only the first is used.
    index = b"".join(struct.pack(">ii56x", 50 + 2049 * n, 2048) for n in range(len(blocks)))

    def framed(body):
        start = bytes.fromhex("0000270afffffc14").ljust(24, b"\0")
        return (start + struct.pack(">i", 50 + len(body) // 2)).ljust(100, b"\0") + body

    header = (b"GRID1.2".ljust(16, b"\0") + struct.pack(">ii", 2, 0)).ljust(256, b"\0")
    files = {
        "hdr": header + struct.pack(">4d5i", size, size, 0, 0, 8, 512, 256, 1, 4),
        "dblbnd": struct.pack(">4d", west, north - rows * size, west + columns * size, north),
        "sta": struct.pack(">4d", heights.min(), heights.max(), heights.mean(), heights.std()),
        "w001001": framed(b"".join(blocks)),
        "w001001x": framed(index),
        "prj": prj.encode(),
    }
    folder.mkdir(parents=True)
    for name, content in files.items():
        (folder / f"{name}.adf").write_bytes(content)
    return folder


def solid(colour, side=300):
    return np.broadcast_to(
        np.array(colour, np.uint8)[:, None, None], (len(colour), side, side)
    ).copy()


def pixels(content):
    """An encoded picture as rows of RGBA."""
    return np.asarray(Image.open(io.BytesIO(content)).convert("RGBA"))
