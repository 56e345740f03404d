"""Settle how each sheet of a dataset is read: its alpha band, its depth and what is clear in it."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from django.utils.translation import gettext as _
from numpy.typing import NDArray
from rasterio.io import DatasetReader

from realscene_core.errors import DataError
from realscene_core.evidence import Note
from tiles.raster import fills, masks, nodata
from tiles.raster.encoding import Encoding, encoding_of
from tiles.raster.files import format_of
from tiles.raster.inputs import some_of
from tiles.raster.sample import Sample
from tiles.raster.scenes import Scene, unplaced

WIDENED_TYPES = ("uint16", "int16", "uint32", "int32")
"""Those that programs widen 8-bit pixels to."""
TRANSPARENCY, DATA = "transparency", "data"
NEAREST, AVERAGE = "nearest", "average"

_BLACK, _WHITE = 0, 255
_WIDER_WHITES = (1023, 2047, 4095, 16383)
# Pixels that all lie below this would be nearly black as they are.
_DIM = 64


@dataclass
class Treatment:
    """What is to be done to a sheet before it is served."""

    encoding: Encoding
    cleared: list[float] = field(default_factory=list)
    """The values that mean no data. The first is what the served file declares."""
    guessed: list[float] = field(default_factory=list)
    """Those of them that neither the file nor the user stated."""
    is_alpha_data: bool = False
    is_amended: bool = False
    """Whether the file as it is says something else."""
    filled_pixels: int = 0
    """How many have a guessed value, once the sheet has been converted."""
    shown: list[int] = field(default_factory=list)
    """The bands that the dataset shows by default."""


@dataclass
class Sheet:
    scene: Scene
    treatment: Treatment
    is_examined: bool = False
    alpha_verdict: bool | None = None
    span: tuple[float, float] | None = None
    """The least and the greatest of the values that were seen, fills aside."""
    corner_colours: dict[int, int] = field(default_factory=dict)
    """How many corners are black, and how many white."""
    own: list[float] = field(default_factory=list)
    """The file's no-data value, if it is to count."""
    given: list[float] = field(default_factory=list)
    """The values that are cleared even beside a mask."""
    is_alpha_doubtful: bool = False
    is_straight: bool = False
    """Whether its colours prove that they were not multiplied by alpha, as the file says."""
    has_collar: bool = False
    """Whether a corner has a value that is known to mean no data."""

    @property
    def may_be_widened(self) -> bool:
        encoding = self.treatment.encoding
        return encoding.picture_dtype in WIDENED_TYPES and not encoding.bits

    @property
    def holds_bytes(self) -> bool:
        return self.may_be_widened and (not self.span or 0 <= self.span[0] <= self.span[1] <= 255)


class Examiner:
    """`look` at each sheet, and then `settle` what all of them must agree in."""

    def __init__(self, stated: dict[str, Any], notes: list[Note], is_thorough: bool) -> None:
        self.stated, self.notes, self.is_thorough = stated, notes, is_thorough
        self.nodata = nodata.Stated.parse(stated.get("nodata"))
        self.sheets: list[Sheet] = []

    def look(self, raster: DatasetReader, scene: Scene, path: Path, closely: bool) -> Sheet:
        """Pixels are read only if `closely`, apart from the corners."""
        treatment = Treatment(encoding_of(raster, path))
        sheet, encoding = Sheet(scene, treatment, closely), treatment.encoding
        is_wide = scene.dtype != "uint8" and encoding.palette is None
        is_sampled = closely and (is_wide or scene.alpha_band or encoding.palette is not None)
        sample = Sample(raster, scene) if is_sampled else None
        if sample and scene.alpha_band:
            self._judge_alpha(raster, sheet, sample)
        if encoding.loses_alpha:
            message = _(
                "%s has an alpha band beside CMYK or CIELab colours, which cannot be read, so the "
                "picture is opaque. To keep its transparency, save it as RGB with alpha."
            )
            self.notes.append(Note("lost alpha", scene.name, message % scene.name))
        if encoding.palette is not None:
            self._choose_resampling(scene, encoding, sample)
        self._find_fills(raster, sheet, sample if is_wide else None)
        self._note_fringe(raster, sheet)
        self.sheets.append(sheet)
        return sheet

    def _judge_alpha(self, raster: DatasetReader, sheet: Sheet, sample: Sample) -> None:
        scene, encoding = sheet.scene, sheet.treatment.encoding
        scene.opaque = sample.opaque(encoding.bits)
        plain = replace(encoding, is_premultiplied=False)
        # Only these formats leave it open what a further band is.
        is_open = format_of(raster) not in ("PNG", "GeoPackage") and not plain.needs_picture
        sheet.alpha_verdict = sample.is_alpha_data() if is_open else False
        sheet.is_alpha_doubtful = sheet.alpha_verdict is None and sample.is_alpha_doubtful
        if is_open and encoding.is_premultiplied and np.dtype(scene.dtype).kind != "f":
            sheet.is_straight = sample.outshines_alpha(encoding.stored_white)
            encoding.is_premultiplied = not sheet.is_straight

    def _note_fringe(self, raster: DatasetReader, sheet: Sheet) -> None:
        scene, is_tiff = sheet.scene, raster.profile.get("compress") == "jpeg"
        if sheet.given and (is_tiff or format_of(raster) == "JPEG"):
            message = _(
                "JPEG compression has blurred the edge of the collar in %s, so the option nodata "
                "leaves a fringe. To avoid it, give the file a mask, as with GDAL's nearblack."
            )
            self.notes.append(Note("stated fringe", scene.name, message % scene.name))
        elif is_tiff and sheet.own and not (scene.has_mask or scene.alpha_band):
            message = _(
                "JPEG compression with a no-data value leaves a dark fringe. "
                "A mask or an alpha band avoids it."
            )
            self.notes.append(Note("fringe", scene.name, message))

    def _choose_resampling(self, scene: Scene, encoding: Encoding, sample: Sample | None) -> None:
        assert encoding.palette is not None
        if stated := self.stated.get("resampling"):
            encoding.is_blended = stated == AVERAGE
        elif encoding.bits == 1:
            encoding.is_blended = True
        elif sample and sample.is_linework(encoding.palette):
            encoding.is_blended = True
            message = _(
                "%s looks like a drawing, so its colours are blended when zoomed out, which keeps "
                "thin lines. To show only its palette's colours, set the option resampling=nearest."
            )
            self.notes.append(Note("linework", scene.name, message % scene.name))

    def _find_fills(self, raster: DatasetReader, sheet: Sheet, sample: Sample | None) -> None:
        scene, treatment, stated = sheet.scene, sheet.treatment, self.nodata
        own = [] if scene.nodata is None or stated.word == nodata.NONE else [float(scene.nodata)]
        given = [value for value in stated.values if nodata.fits(value, scene.dtype)]
        is_bilevel = treatment.encoding.bits == 1
        is_guessing = not (stated.word or is_bilevel or treatment.encoding.palette is not None)
        is_masked = scene.has_mask or (scene.alpha_band and not sheet.alpha_verdict)
        reads_corners = (
            sample or (own and given) or (not is_masked and (sheet.is_examined or not own))
        )
        corners = fills.corners_of(raster, scene) if reads_corners else np.zeros((1, 0))
        # A stated value takes the place of the file's black or white, unless that is a collar too.
        if given and not stated.word:
            own = [v for v in own if v not in (_BLACK, _WHITE) or fills.count_in(corners, v)]
        known = [*own, *given]
        if sample:
            colours, found = sample.colours(), []
            if is_guessing:
                more = [fills.suspects_in(raster, scene)] if self.is_thorough else []
                found = fills.undeclared(np.hstack([colours, *more]), corners, known)
                found = self._without_glare(raster, scene, colours, corners, found)
            is_bare = is_guessing and not (known or is_masked) and not treatment.encoding.model
            is_black = scene.dtype == "uint16" and fills.count_in(corners, 0)
            if is_bare and is_black and masks.filled(corners, [0, *found]).sum() >= 2:
                found.insert(0, 0)
            known += found
            treatment.guessed = [value for value in found if not math.isnan(value)]
            rest = colours[~masks.filled(colours[None], known)]
            sheet.span = (float(rest.min()), float(rest.max())) if len(rest) else None
            # Some programs write their no-data value into the alpha band too.
            if is_masked and own and own[0] not in (_BLACK, _WHITE):
                given += [value for value in own if fills.count_in(colours, value)]
            given += found
        sheet.given, sheet.own = given, own
        if is_guessing and not is_masked and not treatment.encoding.needs_picture:
            colours_of_collars = (_BLACK, _WHITE, *_WIDER_WHITES)
            unknown = (
                v for v in colours_of_collars if v not in known and nodata.fits(v, scene.dtype)
            )
            sheet.corner_colours = {value: fills.count_in(corners, value) for value in unknown}
            sheet.has_collar = bool(masks.filled(corners, known).any())

    def _without_glare(
        self,
        raster: DatasetReader,
        scene: Scene,
        colours: NDArray[Any],
        corners: NDArray[Any],
        found: list[float],
    ) -> list[float]:
        # Nothing that 8-bit data holds can saturate a wider type.
        if not found or not (colours[:, ~masks.filled(colours, found)] > fills.PAST_A_BYTE).any():
            return found
        inner = (value for value in found if not fills.count_in(corners, value))
        glare = [value for value in inner if fills.is_glare(raster, scene, value)]
        message = _(
            "Some pixels inside %(name)s hold %(value)s, which is taken as glare and shown white. "
            "If they are gaps, set the option nodata=%(value)s."
        )
        for value in glare:
            text = message % {"name": scene.name, "value": nodata.listed([value])}
            self.notes.append(Note("glare", scene.name, text))
        return [value for value in found if value not in glare]

    def idle_options(self) -> list[str]:
        """Warnings of those that were stated, and find no sheet to apply to."""
        applying = {
            "alpha": any(each.scene.alpha_band for each in self.sheets),
            "bit_depth": any(each.scene.dtype != "uint8" for each in self.sheets),
            "resampling": any(each.treatment.encoding.palette is not None for each in self.sheets),
        }
        message = _("The option %s applies to none of the files in this dataset.")
        return [message % name for name in applying if name in self.stated and not applying[name]]

    def settle_alpha(self, was_data: bool) -> None:
        """A sheet that does not tell goes with the others, or else with the layer that it joins."""
        verdicts = [each.alpha_verdict for each in self.sheets if each.alpha_verdict is not None]
        usual = sum(verdicts) > len(verdicts) / 2 if verdicts else was_data
        stated = self.stated.get("alpha")
        for sheet in self.sheets:
            scene, verdict = sheet.scene, sheet.alpha_verdict
            is_data = stated == DATA if stated else usual if verdict is None else verdict
            if not scene.alpha_band:
                continue
            if not is_data:
                self._note_transparency(sheet, is_odd=any(verdicts))
                continue
            if not stated:
                message = _(
                    "Band %(band)d of %(name)s is marked as alpha, but its values look like "
                    "infrared or other data. The picture is opaque, and the band can be chosen as "
                    "a colour. If it is transparency, set the option alpha=transparency."
                )
                text = message % {"band": scene.alpha_band, "name": scene.name}
                self.notes.append(Note("alpha", scene.name, text))
            scene.alpha_band, sheet.treatment.is_alpha_data = None, True
            sheet.treatment.encoding.is_premultiplied = False

    def _note_transparency(self, sheet: Sheet, is_odd: bool) -> None:
        """`is_odd` if the band is data in other sheets."""
        scene = sheet.scene
        if "alpha" in self.stated:
            return
        if scene.opaque == 1 and scene.dtype == "uint8" and not sheet.treatment.encoding.bits:
            kind = "alpha mask"
            message = _(
                "The alpha band of %s holds only 0 and 1, so it is taken as a mask in which 1 is "
                "opaque. If it is data, set the option alpha=data."
            )
        elif sheet.is_straight:
            kind = "straight alpha"
            message = _(
                "%s is marked as premultiplied, but its colours are brighter than that allows, so "
                "they are shown as stored. If its alpha band is data, set the option alpha=data."
            )
        elif is_odd or sheet.is_alpha_doubtful:
            kind = "kept alpha"
            message = _(
                "The alpha band of %s is taken as transparency, but may be infrared or other data. "
                "If it is, set the option alpha=data."
            )
        else:
            return
        self.notes.append(Note(kind, scene.name, message % scene.name))

    def settle_nodata(self, warnings: list[str]) -> None:
        for value in self.nodata.values:
            if not any(nodata.fits(value, sheet.scene.dtype) for sheet in self.sheets):
                message = _(
                    "The no-data value %(value)s does not fit the pixels of %(name)s, which are "
                    "%(dtype)s. Give another in the option nodata."
                )
                first = self.sheets[0].scene
                words = {"value": nodata.listed([value]), "name": first.name, "dtype": first.dtype}
                raise DataError(message % words)
            self._note_unreachable(value)
        for sheet in self.sheets:
            scene, treatment = sheet.scene, sheet.treatment
            # Beside a mask or alpha band black pixels are real, unless the user says otherwise.
            is_masked = scene.has_mask or scene.alpha_band
            treatment.cleared = list(
                dict.fromkeys([*([] if is_masked else sheet.own), *sheet.given])
            )
            declared = [] if is_masked or scene.nodata is None else [scene.nodata]
            treatment.is_amended = (
                [repr(float(value)) for value in treatment.cleared] != declared
                or treatment.is_alpha_data
                or scene.has_band_masks
            )
        warnings += self._collar_hint()

    def _note_unreachable(self, value: float) -> None:
        message = _(
            "The no-data value %(value)s cannot occur in %(name)s, whose stored values run from 0 "
            "to %(top)d, with white as %(white)d. Give a stored value in the option nodata."
        )
        for sheet in self.sheets:
            encoding, name = sheet.treatment.encoding, sheet.scene.name
            if encoding.bits and value > (top := (1 << encoding.bits) - 1):
                words = {"value": nodata.listed([value]), "name": name, "top": top}
                text = message % {**words, "white": encoding.stored_white}
                self.notes.append(Note("unreachable", name, text))

    def _collar_hint(self) -> list[str]:
        """Black and white may be real, so they are left to the user."""
        colours, names = set[float](), []
        for sheet in self.sheets:
            counts = sheet.corner_colours
            is_second = {_BLACK, _WHITE} & set(sheet.treatment.cleared)
            if sum(counts.values()) >= (1 if is_second or sheet.has_collar else 2):
                colours |= {value for value, count in counts.items() if count} | is_second
                names.append(sheet.scene.name)
        message = _(
            "The corners of %(name)s are black or white. If that is a collar, make it clear with "
            "the option nodata=%(values)s."
        )
        values = nodata.listed(colours | set(self.nodata.values), ",")
        return [message % {"name": name, "values": values} for name in names[:1]]

    def settle_depth(self, earlier_dtype: str) -> bool:
        """Whether the sheets of wider types hold 8-bit colours. One dark sheet does not decide."""
        wide = [each for each in self.sheets if each.treatment.encoding.picture_dtype != "uint8"]
        if stated := self.stated.get("bit_depth"):
            return bool(stated == "8")
        if not wide or earlier_dtype not in ("", "uint8"):
            return False
        if not all(sheet.holds_bytes for sheet in wide):
            return False
        is_marked = any(fills.PAST_A_BYTE in (*each.own, *each.given) for each in wide)
        is_bright = any(each.span and each.span[1] >= _DIM for each in wide)
        if not (is_marked or is_bright or earlier_dtype or len(wide) < len(self.sheets)):
            return False
        if earlier_dtype or len(wide) < len(self.sheets):
            message = _(
                "%(name)s has pixels of %(dtype)s, but a sample of them has values from 0 to 255, "
                "so it is taken as 8-bit data like the other sheets. To stretch it instead, "
                "publish it by itself with the option bit_depth=full."
            )
        else:
            message = _(
                "%(name)s has pixels of %(dtype)s, but a sample of them has values from 0 to 255, "
                "so it is taken as 8-bit data. To stretch it instead, set the option "
                "bit_depth=full."
            )
        for scene in (sheet.scene for sheet in wide):
            text = message % {"name": scene.name, "dtype": scene.dtype}
            self.notes.append(Note("depth", scene.name, text))
        return True


def fill_warning(treated: list[tuple[Scene, Treatment]], is_counted: bool) -> list[str]:
    treated = [(scene, treatment) for scene, treatment in treated if treatment.guessed]
    if not treated:
        return []
    words = {
        "names": some_of([scene.name for scene, _treatment in treated]),
        "values": nodata.listed({v for _scene, treatment in treated for v in treatment.guessed}),
        "count": sum(treatment.filled_pixels for _scene, treatment in treated),
    }
    is_wild = all(abs(v) >= nodata.WILD for _scene, each in treated for v in each.guessed)
    if is_counted:
        finding = _(
            "%(count)d pixels of %(names)s hold %(values)s, which is taken as no data although the "
            "file does not say so."
        )
    else:
        finding = _(
            "Some pixels of %(names)s hold %(values)s, which is taken as no data although the "
            "file does not say so."
        )
    if is_wild:
        advice = _("Such a value is never drawn, even with nodata=declared.")
    else:
        advice = _("If that is wrong, set the option nodata=declared.")
    return [f"{finding % words} {advice}"]


def examined(raster: DatasetReader, path: Path) -> Sheet:
    """One raster by itself, wherever it lies."""
    return Examiner({}, [], is_thorough=False).look(raster, unplaced(raster), path, closely=True)
