"""The layout that all scenes of an imagery dataset share: pixel type, bands and their colours."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from django.utils.translation import gettext as _
from rasterio.io import DatasetReader

from realscene_core.errors import DataError
from realscene_core.evidence import Note
from tiles.raster import raw
from tiles.raster.bands import RGB
from tiles.raster.examining import Examiner, Sheet
from tiles.raster.scenes import Scene


class Bands(NamedTuple):
    """What a file says of its bands."""

    colours: list[int] | None
    """Those of red, green and blue."""
    roles: Sequence[str] = ()
    """Of a satellite scene that comes as band files."""

    @classmethod
    def of(cls, raster: DatasetReader, roles: Sequence[str]) -> "Bands":
        for names in (_band_names(raster), [role.name for role in raster.colorinterp]):
            if all(colour in names for colour in RGB):
                return cls([names.index(colour) + 1 for colour in RGB], roles)
        return cls(raw.bands_by_wavelength(raster), roles)


def _band_names(raster: DatasetReader) -> list[str]:
    try:
        return [(text or "").lower() for text in raster.descriptions]
    except UnicodeDecodeError:
        return []


def settle(
    examiner: Examiner, bands: list[Bands], earlier: dict[str, Any], warnings: list[str]
) -> dict[str, Any]:
    """The dataset's details. `earlier` are those of the dataset that it is to join, if any."""
    warnings += examiner.idle_options()
    examiner.settle_alpha(earlier.get("is_alpha_data", False))
    examiner.settle_nodata(warnings)
    sheets = examiner.sheets
    is_stated = examiner.stated.get("bit_depth") == "8"
    is_open = is_stated or not any(each.roles for each in bands)
    holds_bytes = is_open and examiner.settle_depth(earlier.get("dtype", ""))
    layouts = [_layout(*pair, holds_bytes) for pair in zip(sheets, bands, strict=True)]
    fewest = min(each["band_count"] for each in (*layouts, earlier) if each)
    for sheet, layout in zip(sheets, layouts, strict=True):
        # Such a sheet was chosen to go with those that lack the band.
        if sheet.treatment.is_alpha_data and layout["band_count"] == fewest + 1:
            layout["band_count"] = fewest
        check_alike(layouts[0], layout, sheet.scene)
    details = dict(layouts[0])
    if is_stated or earlier.get("is_plain") or (holds_bytes and details["band_count"] > 4):
        details["is_plain"] = True
    if with_alpha := [sheet.scene.name for sheet in sheets if sheet.scene.alpha_band]:
        details["file_with_alpha"] = with_alpha[0]
    if any(sheet.treatment.is_alpha_data for sheet in sheets):
        details["is_alpha_data"] = True
    if earlier:
        check_alike(earlier, details, sheets[0].scene)
        details["bands"] = earlier["bands"]
    elif not bands[0].colours and details["bands"][0] > details["bands"][-1]:
        message = _(
            "%s does not say which bands are red, green and blue, so 3, 2 and 1 are shown by "
            "default, as for a satellite's. If red and blue look swapped, change the style setting "
            "bands to 1,2,3."
        )
        warnings.append(message % sheets[0].scene.name)
    for sheet, layout, said in zip(sheets, layouts, bands, strict=True):
        encoding, sheet.treatment.shown = sheet.treatment.encoding, details["bands"]
        encoding.holds_bytes = holds_bytes and encoding.dtype not in ("uint8", "int8")
        if layout["bands"] != details["bands"]:
            _reorder(sheet, said, details["bands"], examiner.notes)
    return details


def _layout(sheet: Sheet, said: Bands, holds_bytes: bool) -> dict[str, Any]:
    encoding, scene = sheet.treatment.encoding, sheet.scene
    dtype = "uint8" if holds_bytes else encoding.picture_dtype
    numbers = [1, 2, 3] if encoding.is_colour_model else scene.colour_bands
    shown = said.colours or (numbers[:3] if len(numbers) >= 3 else numbers[:1])
    # A sensor's bands rise in wavelength from blue, whereas an 8-bit orthophoto adds infrared last.
    if not said.colours and len(numbers) > (4 if dtype == "uint8" else 3):
        shown = shown[::-1]
    layout = {"dtype": dtype, "band_count": len(numbers), "bands": shown}
    layout["is_palette"] = encoding.palette is not None
    if said.roles:
        layout["band_roles"] = list(said.roles)
    elif dtype == "uint8" and len(numbers) > 4 and shown == [1, 2, 3]:
        layout["is_plain"] = True
    return layout


def _reorder(sheet: Sheet, said: Bands, wanted: list[int], notes: list[Note]) -> None:
    """Draw a sheet's colours from the bands where the dataset has them."""
    scene = sheet.scene
    if said.colours and sorted(said.colours) == sorted(wanted):
        moved = dict(zip(wanted, said.colours, strict=True))
        sheet.treatment.encoding.order = tuple(moved.get(n, n) for n in scene.colour_bands)
        return
    message = _(
        "%s has its colours in other bands than the first file, whose order is used "
        "for all. If it looks wrong, publish it separately."
    )
    notes.append(Note("bands", scene.name, message % scene.name))


def check_alike(first: dict[str, Any], layout: dict[str, Any], scene: Scene) -> None:
    if any(first[key] != layout[key] for key in ("dtype", "band_count", "is_palette")):
        message = _(
            "%(name)s has %(count)d bands of %(dtype)s, unlike the files before it. The files of "
            "one layer must be alike; publish the others separately."
        )
        raise DataError(
            message % {"name": scene.name, "count": layout["band_count"], "dtype": scene.dtype}
        )
    roles = [each["band_roles"] for each in (first, layout) if "band_roles" in each]
    if roles and (roles[0] != roles[-1] or first["bands"] != layout["bands"]):
        message = _(
            "%(name)s and the scenes before it do not both have the bands %(bands)s in this order. "
            "Publish it separately."
        )
        raise DataError(message % {"name": scene.name, "bands": ", ".join(roles[0])})
