"""Random rasters: what we serve of each is what GDAL reads in its file.

RASTER_ROUNDS=2000 RASTER_SEED=2 tries more, or others.
"""

import os
import random

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.enums import ColorInterp, Resampling

from tests.support.maps import NORTH, WEST
from tests.support.rasters import write_raster
from tiles.raster import optimise

ROUNDS = int(os.environ.get("RASTER_ROUNDS", "48"))
SEED = os.environ.get("RASTER_SEED", "1")
BLOCK = 32
"""Pictures are made of even squares, so that any resampling gives the same in their middles."""

DEPTHS = [("uint8", bits) for bits in (1, 2, 4, 7, 8, 8, 8)]
DEPTHS += [("uint16", bits) for bits in (10, 11, 12, 15, 16, 16)]
DEPTHS += [("int8", 8), ("int16", 16), ("uint32", 32), ("uint32", 24), ("int32", 32)]
DEPTHS += [("int64", 64), ("uint64", 64), ("float32", 16), ("float32", 32), ("float64", 64)]
FORMATS = {
    "GTiff": ("a.tif", {dtype for dtype, _bits in DEPTHS}),
    "HFA": ("a.img", {"uint8", "uint16", "int16", "int32", "float32", "float64"}),
    "ENVI": ("a.dat", {"uint8", "uint16", "int16", "uint32", "float32", "float64"}),
    "PNG": ("a.png", {"uint8", "uint16"}),
    "JP2OpenJPEG": ("a.jp2", {"uint8", "uint16", "int16"}),
}
COLOURS = [ColorInterp.red, ColorInterp.green, ColorInterp.blue]


class Made:
    """A random raster, and what its writer meant by it."""

    def __init__(self, folder, seed, is_dem=False):
        self.random = pick = random.Random(seed)
        self.numbers = np.random.default_rng(pick.getrandbits(32))
        self.dtype, self.bits = pick.choice([d for d in DEPTHS if d[1] > 8 or not is_dem])
        self.is_packed = self.bits != 8 * np.dtype(self.dtype).itemsize
        drivers = [name for name, (_file, types) in FORMATS.items() if self.dtype in types]
        self.driver = "GTiff" if self.is_packed or pick.random() < 0.6 else pick.choice(drivers)
        is_tiff, is_unsigned = self.driver == "GTiff", self.dtype.startswith("u")
        models = ["grey", "rgb", "many"] if self.driver != "PNG" else ["grey", "rgb"]
        models += ["bgr"] * is_tiff + ["negative"] * (is_tiff and is_unsigned and self.bits <= 16)
        models += ["palette"] * (self.dtype == "uint8" and self.driver in ("GTiff", "PNG", "HFA"))
        self.model = "grey" if is_dem else pick.choice(models)
        self.count = {"rgb": 3, "bgr": 3, "many": pick.choice([2, 4, 5, 8])}.get(self.model, 1)
        holes = ["", "nodata", "msk", *["mask", "nodata beside"] * is_tiff]
        has_alpha = self.model in ("grey", "rgb") and self.driver in ("GTiff", "PNG")
        holes += ["alpha"] * 2 * (has_alpha and self.dtype in ("uint8", "uint16") and self.bits > 7)
        self.hole = pick.choice(holes)
        self.low = 0 if is_unsigned else -100
        self.high = min(2**self.bits - 1, 127 if self.dtype == "int8" else 2000 if is_dem else 9000)
        self.shape = pick.choice([2, 5, 9, 17]), pick.choice([3, 8, 10, 20])
        self.path = folder / FORMATS[self.driver][0]
        self._write()

    def __repr__(self):
        names = "driver", "dtype", "bits", "model", "count", "hole", "shape", "options", "overviews"
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

    def _write(self):
        pick = self.random
        blocks = self.numbers.integers(
            self.low, self.high, (self.count, *self.shape), endpoint=True
        )
        is_empty = self.numbers.random(self.shape) < (0.3 if self.hole else 0)
        # Corners of 0 in a file that declares nothing would be taken for a collar.
        blocks[:, [0, 0, -1], [0, -1, 0]], is_empty[0, 0] = self.high, False
        blocks, self.nodata = blocks.astype(self.dtype), None
        if self.hole.startswith("nodata"):
            values = [0, -9999, np.nan] if "float" in self.dtype else [0, self._limit()]
            self.nodata = pick.choice(values[::2] if self.bits == 16 and self.is_packed else values)
            self.nodata = 0 if self.nodata == self.high else self.nodata
            blocks[:, is_empty] = self.nodata
        if self.hole == "alpha":
            alpha = np.where(is_empty, 0, 2**self.bits - 1).astype(self.dtype)
            blocks = np.concatenate([blocks, alpha[None]])
        self.options = self._options()
        draft = self.path.with_name("draft.tif") if self.driver != "GTiff" else self.path
        tiff = self.options if self.driver == "GTiff" else self._photometric()
        nodata = self.nodata if self.hole == "nodata" else None
        write_raster(draft, self._enlarged(blocks), nodata=nodata, **tiff)
        with rasterio.open(draft, "r+") as raster:
            if self.model == "bgr":
                raster.colorinterp = COLOURS[::-1]
            if self.model == "palette":
                table = self.numbers.integers(0, 256, (2**self.bits, 3)).tolist()
                raster.write_colormap(1, {n: (*rgb, 255) for n, rgb in enumerate(table)})
        if draft != self.path:
            rasterio.shutil.copy(draft, self.path, driver=self.driver, **self.options)
            draft.unlink()
        self._add_sidecars(self._enlarged(~is_empty))

    def _limit(self):
        # rasterio cannot write the limits of 64 bits.
        bits = self.bits if self.hole == "nodata beside" else min(self.bits, 32)
        return 2**bits - 1 if self.dtype.startswith("u") else -(2 ** (bits - 1))

    @staticmethod
    def _enlarged(blocks):
        return blocks.repeat(BLOCK, -2).repeat(BLOCK, -1)

    def _photometric(self):
        named = {"rgb": "RGB", "negative": "MINISWHITE", "palette": "PALETTE"}
        options = {"photometric": named.get(self.model, "MINISBLACK")}
        return options | ({"alpha": "YES"} if self.hole == "alpha" else {})

    def _options(self):
        pick = self.random
        if self.driver != "GTiff":
            return {
                "HFA": {"compressed": pick.choice(["YES", "NO"])},
                "ENVI": {"interleave": pick.choice(["BSQ", "BIL", "BIP"])},
                "JP2OpenJPEG": {"reversible": "YES", "quality": 100, "ycbcr420": "NO"},
            }.get(self.driver, {})
        methods = ["none", "lzw", "deflate", "zstd", "packbits", "lzma"]
        methods += ["ccittfax4", "ccittrle"] * (self.bits == self.count == 1)
        is_photo = (self.dtype, self.bits) == ("uint8", 8) and self.model in ("grey", "rgb")
        methods += ["jpeg"] * 6 * (is_photo and self.hole in ("", "mask", "msk"))
        methods += ["lerc"] * (not self.is_packed and "int64" not in self.dtype)
        options = self._photometric() | {
            "compress": pick.choice(methods),
            "interleave": pick.choice(["pixel", "band"]),
            "endianness": pick.choice(["little", "big"]),
            "bigtiff": pick.choice(["yes", "no"]),
        }
        if pick.random() < 0.6:
            options |= {"tiled": True, "blockxsize": 128, "blockysize": pick.choice([64, 128])}
        if options["compress"] == "jpeg" and self.count == 3 and pick.random() < 0.5:
            options |= {"photometric": "YCBCR", "interleave": "pixel"}
        if options["compress"] == "lerc":
            options["endianness"] = "little"
        if self.is_packed:
            options["nbits"] = self.bits
        elif options["compress"] in ("lzw", "deflate", "zstd"):
            options["predictor"] = pick.choice([1, 2])
        return options

    def _add_sidecars(self, shown):
        pick, is_tiff = self.random, self.driver == "GTiff"
        if self.hole == "mask":
            with (
                rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
                rasterio.open(self.path, "r+") as raster,
            ):
                raster.write_mask(shown)
        elif self.hole == "msk":
            file = write_raster(self.path.with_name(self.path.name + ".msk"), shown * np.uint8(255))
            with rasterio.open(file, "r+") as mask:
                mask.update_tags(**{f"INTERNAL_MASK_FLAGS_{n + 1}": 2 for n in range(self.count)})
        self.overviews = pick.choice(["", "inside", "ovr", "stale"]) if is_tiff else ""
        if self.overviews == "inside" and self.hole != "msk":
            # JPEG would blur the colours of squares that are smaller still.
            factors = [2] if self.options["compress"] == "jpeg" else [2, 4]
            with rasterio.open(self.path, "r+") as raster:
                raster.build_overviews(
                    factors, pick.choice([Resampling.nearest, Resampling.average])
                )
        elif self.overviews:
            with rasterio.open(self.path) as raster:
                halved = raster.read()[:, ::2, ::2]
            ovr = self.path.with_name(self.path.name + ".ovr")
            write_raster(ovr, halved[:, ::-1] if self.overviews == "stale" else halved)
        if self.hole == "nodata beside":
            band = '<PAMRasterBand band="%d"><NoDataValue>%s</NoDataValue></PAMRasterBand>'
            bands = "".join(band % (n + 1, self.nodata) for n in range(self.count))
            self.path.with_suffix(".tif.aux.xml").write_text(f"<PAMDataset>{bands}</PAMDataset>")
        if is_tiff and pick.random() < 0.2:
            self.path.with_suffix(".tfw").write_text(f"2\n0\n0\n-2\n{WEST + 1}\n{NORTH - 1}\n")

    @property
    def is_stretched(self):
        return self.dtype != "uint8" or self.count > 4

    def shown_bands(self):
        return [3, 2, 1] if self.model == "bgr" else [1, 2, 3] if self.count > 2 else [1]

    def settings(self):
        """Those that make the stretch a known one."""
        if self.model == "palette":
            return []
        settings = ["bands=1,2,3"] if self.model == "many" and self.count > 2 else []
        low, high = self.stretch() if self.bits >= 8 else (0, 255)
        settings += [f"minimum={low}", f"maximum={high}"] if self.is_stretched else []
        return [f"--style={each}" for each in settings]

    def stretch(self):
        return (0, 2**self.bits - 1) if self.model == "negative" else (self.low, self.high)

    def colours(self, raster):
        """Rows of red, green and blue, by arithmetic on GDAL's values."""
        values = raster.read(self.shown_bands())
        if raster.colorinterp[0] == ColorInterp.palette:
            table = raster.colormap(1)
            return np.array([table[n][:3] for n in range(len(table))])[values[0]]
        low, high = self.stretch()
        shares = np.clip((np.nan_to_num(values.astype(float)) - low) / (high - low), 0, 1)
        shares = 1 - shares if self.model == "negative" else shares
        return np.moveaxis(shares * 255, 0, 2).repeat(3 // len(values), axis=2)


def with_data(raster, bands):
    return raster.read_masks(bands).any(axis=0)


def middles(pixels, shrink=1):
    step = BLOCK // shrink
    return pixels[step // 2 :: step, step // 2 :: step]


@pytest.mark.parametrize("number", range(ROUNDS))
def test_imagery(serve, tmp_path, monkeypatch, number):
    if number % 16 == 0:
        # As large files are, in another process.
        monkeypatch.setattr(optimise, "_SAMPLES_IN_A_MOMENT", 0)
    made = Made(tmp_path / "in", f"{SEED} {number}")
    print(made)
    served = serve(made.path.parent, "--data-type=dom", *made.settings())
    bands = list(range(1, made.count + 1))
    with rasterio.open(made.path) as raster:
        values, valid = raster.read(bands), with_data(raster, bands)
        colours, shown = made.colours(raster), with_data(raster, made.shown_bands())
        height, width = raster.shape
    # Fewer than 8 bits are drawn from a second file, which has one mask for all bands.
    shown = valid if made.bits < 8 else shown
    for shrink in (1, 2, 8):
        picture = served.map(width, height, shrink)
        ours, expected, is_shown = picture, colours, shown
        if shrink > 1:
            ours, expected, is_shown = middles(picture, shrink), middles(colours), middles(shown)
        assert np.array_equal(ours[..., 3], is_shown * 255)
        # In overviews GDAL moves a band's value off the no-data value, by one step.
        step = 255 / (made.high - made.low) * (shrink > 1 and made.bits >= 8)
        step += 4 * (shrink > 1 and made.options.get("compress") == "jpeg")
        assert np.abs(ours[..., :3] - expected)[is_shown].max() <= 1 + step
    for _point in range(4):
        row, column = (made.random.randrange(n) * BLOCK + BLOCK // 2 for n in made.shape)
        expected = values[:, row, column].tolist() if valid[row, column] else None
        assert served.values(row, column) == expected
        in_tile = served.tile_colour(row, column)
        assert (in_tile is not None) == shown[row, column]
        assert not in_tile or np.abs(in_tile - colours[row, column]).max() <= 1
    with rasterio.open(served.download(width, height)) as cut:
        assert np.array_equal(with_data(cut, bands), valid[:-1])
        assert np.array_equal(cut.read(bands)[:, valid[:-1]], values[:, :-1][:, valid[:-1]])
        assert np.abs(made.colours(cut) - colours[:-1])[shown[:-1]].max() <= 1


@pytest.mark.parametrize("number", range(ROUNDS // 4))
def test_heights(serve, tmp_path, number):
    made = Made(tmp_path / "in", f"{SEED} dem {number}", is_dem=True)
    print(made)
    # Random squares are plateaus with cliffs, and one may be at -99.
    served = serve(made.path.parent, "--data-type=dem", "nodata=declared")
    with rasterio.open(made.path) as raster:
        heights, valid = raster.read(1), with_data(raster, [1])
        height, width = raster.shape
    assert served.dataset.details["height_range"] == [heights[valid].min(), heights[valid].max()]
    for _point in range(4):
        row, column = made.random.randrange(height), made.random.randrange(width)
        assert served.height(row, column) == (heights[row, column] if valid[row, column] else None)
    for shrink in (1, 4):
        ours = middles(served.heights(width, height, shrink), shrink)
        assert np.allclose(ours, middles(np.where(valid, heights, 0)), 0, 0.06)
    with rasterio.open(served.download(width, height)) as cut:
        assert np.array_equal(with_data(cut, [1]), valid[:-1])
        assert np.array_equal(cut.read(1)[valid[:-1]], heights[:-1][valid[:-1]])
