"""Sort a selection's rasters into imagery, heights and what only goes with them.

Content decides first, then what a raster lies on, and its name last.
"""

import math
import os
from collections.abc import Hashable
from dataclasses import dataclass, field
from pathlib import Path

from django.utils.translation import gettext as _

from catalog.survey import names, products
from catalog.survey.claims import Pool
from realscene_core.dictionaries import DEM, DOM, DSM, TDOM
from realscene_core.once import cached_property
from tiles.raster import likeness, roles
from tiles.raster.examining import WIDENED_TYPES
from tiles.raster.headers import Layout
from tiles.raster.listing import LESSER_FORMATS, Raster, rasters_of
from tiles.raster.roles import HEIGHT_WORDS, PRODUCT_WORDS, WORDS, Patch, Word

GRID_SUFFIXES = (".asc", ".hgt", ".dem")
"""Formats that hold nothing but heights."""

# Cameras and satellites record these too.
_PICTURE_TYPES = ("uint8", "int8", "uint16")
_FOLDERS_ABOVE, _LOOKED_AT = 2, 3


@dataclass(eq=False)
class Series:
    """Rasters that are alike in layout, resolution and names, and so have one purpose."""

    rasters: list[Raster]
    data_type: str = DOM
    guesses: list[str] = field(default_factory=list)
    is_nameless: bool = False
    """Only its pixel type says that it holds heights."""
    oddity: Word | None = None
    """What its name and content say it is, if that is no product and it lies on none."""

    @property
    def first(self) -> Raster:
        return self.rasters[0]

    @property
    def layout(self) -> Layout:
        return self.first.layout or Layout("", 0)

    @property
    def is_grey(self) -> bool:
        return self.layout.bands == 1 and not self.layout.is_palette

    @property
    def looked_at(self) -> list[Raster]:
        return self.rasters[:: math.ceil(len(self.rasters) / _LOOKED_AT)]

    @cached_property
    def patch(self) -> Patch:
        """The most telling of a few, since edge sheets may be empty."""
        return max((each.patch() for each in self.looked_at), key=lambda p: len(p.distinct))


def sort(pool: Pool) -> list[Series]:
    """The series that are data, each with its data type. The rest is set aside."""
    rasters = rasters_of(pool)
    found: dict[Hashable, Series] = {}
    for raster in rasters:
        step = round(math.log(raster.resolution, 1.1)) if raster.resolution > 0 else None
        key = names.pattern(raster.name), raster.layout, raster.product_type, raster.table, step
        found.setdefault(key, Series([])).rasters.append(raster)
    sound = [each for each in found.values() if each.first.layout and each.first.resolution]
    said = {each: _Said(pool, each) for each in found.values()}
    for each in sound:
        _decide_type(each, said[each], pool.stated)
    kept = _without_companions(pool, sound, said)
    _join_disguised(kept, said, pool)
    _note_guesses(kept, said, pool.stated)
    _note_unplaced_pictures(pool, kept)
    faulty = [each for each in found.values() if not (each.first.layout and each.first.resolution)]
    kept += _adopt_faulty(pool, faulty, kept)
    _follow_user(kept, pool.stated)
    return kept


class _Said:
    """What the names of a series say of it: the file's own, else the nearest folder's."""

    def __init__(self, pool: Pool, series: Series) -> None:
        file = series.first.file
        *folders, name = series.first.name.split("/")
        root = pool.source.root_of(file)
        if file.suffix.lower() == ".adf":
            name = folders.pop() if folders else file.parent.name
        self.own = [Word(each) for each in WORDS.read(names.stem(name))]
        self.product = _product_in(self.own, last_wins=True)
        self.helper = next((word for word in self.own if word not in PRODUCT_WORDS), None)
        for folder in reversed([root.name, *folders]):
            words = [Word(each) for each in WORDS.read(folder)]
            if not self.product and not self.helper:
                # A folder is what its last word says: 晕渲用DEM holds heights.
                self.helper = next((w for w in words[-1:] if w not in PRODUCT_WORDS), None)
            self.product = self.product or _product_in(words)
        above = (WORDS.read(each.name) for each in list(root.parents)[:_FOLDERS_ABOVE])
        self.above = next(filter(None, (_product_in(list(map(Word, w))) for w in above)), None)
        """Folders above the selection count only where the content agrees."""
        if not self.above and any(part in name.lower() for part in ("dem", "dtm", "dsm")):
            self.above = Word.SURFACE if "dsm" in name.lower() else Word.GROUND
        self.is_no_derivative = Word.PICTURE in self.own or self.product == Word.MEASURE


def _product_in(words: list[Word], last_wins: bool = False) -> Word | None:
    """A folder named DOM_DEM says nothing, but dem_dsm.tif is the DSM of a project "dem"."""
    found = list(dict.fromkeys(word for word in reversed(words) if word in PRODUCT_WORDS))
    if Word.TRUE_ORTHO in found and not set(found) & set(HEIGHT_WORDS):
        return Word.TRUE_ORTHO
    if set(found) == set(HEIGHT_WORDS) and last_wins and words[-1] == Word.GROUND:
        # dsm_elevation.tif and DSM高程.tif
        return Word.SURFACE
    return found[0] if len(found) == 1 or (found and last_wins) else None


def _decide_type(series: Series, said: _Said, stated: str) -> None:
    word, first = said.product, series.first
    if (
        not series.is_grey
        or first.product_type
        or (word == Word.MEASURE and stated not in (DEM, DSM))
    ):
        is_heights = False
    elif first.suffix in GRID_SUFFIXES or first.is_coverage or word in HEIGHT_WORDS:
        is_heights = True
    elif series.layout.dtype not in _PICTURE_TYPES:
        is_heights = not word or series.patch.is_like_ground
    elif word:
        is_heights = False
    elif said.above in HEIGHT_WORDS and series.patch.is_like_ground:
        is_heights = True
    else:
        is_heights = stated in (DEM, DSM) and not said.helper
    if is_heights:
        is_told = first.suffix in GRID_SUFFIXES or first.is_coverage
        series.is_nameless = not is_told and not {word, said.above} & set(HEIGHT_WORDS)
        word = word if word in HEIGHT_WORDS else said.above
        unnamed = stated if stated in (DEM, DSM) and said.product not in HEIGHT_WORDS else ""
        series.data_type = unnamed or (DSM if word == Word.SURFACE else DEM)
    elif word == Word.TRUE_ORTHO or (stated == TDOM and not word):
        series.data_type = TDOM


def _without_companions(pool: Pool, found: list[Series], said: dict[Series, _Said]) -> list[Series]:
    beneath = _neighbours(found)
    for series in found:
        if (word := said[series].helper) and word != Word.PREVIEW:
            is_borne_out = roles.fits(word, series.layout.dtype, series.layout.bands, series.patch)
            series.oddity = word if is_borne_out else None
    kept, gone = [], set()
    for number, series in enumerate(found):
        pool.progress.advance(1, _("Comparing rasters: %d") % number)
        pairs = (each for each in beneath[series] if each[1] not in gone and not each[1].oddity)
        words = (_purpose(series, mine, other, its, said) for mine, other, its in pairs)
        if word := next(filter(None, words), None):
            files = [file for each in series.rasters for file in each.own_files]
            pool.set_aside(files, roles.reason(word))
            gone.add(series)
        else:
            kept.append(series)
    return kept


def _neighbours(found: list[Series]) -> dict[Series, list[tuple[Raster, Series, Raster]]]:
    """For each series: one of its rasters, another series, and that one's raster beneath."""
    beneath: dict[Series, dict[Series, tuple[Raster, Series, Raster]]] = {s: {} for s in found}
    if len(found) > 1:
        few = [(s, each) for s in found for each in s.looked_at if each.box]
        every = list({(s, r.box): (s, r) for s in found for r in s.rasters if r.box}.values())
        some, rest = ([raster.box for _s, raster in each if raster.box] for each in (few, every))
        for other, one in products.on_same_ground(rest, some):
            (series, mine), (neighbour, its) = few[one], every[other]
            if neighbour is not series:
                beneath[series].setdefault(neighbour, (mine, neighbour, its))
    return {series: list(pairs.values())[:12] for series, pairs in beneath.items()}


def _purpose(
    series: Series, mine: Raster, other: Series, its: Raster, said: dict[Series, _Said]
) -> Word | None:
    """What a series is to another on the same ground; None if it is data in its own right."""
    is_on_heights, layout = other.data_type in (DEM, DSM), series.layout
    if series.oddity:
        is_from_heights = series.oddity in (Word.SHADE, Word.DERIVED)
        return series.oddity if is_on_heights or not is_from_heights else None
    coarser = mine.resolution / its.resolution
    if said[series].helper == Word.PREVIEW != said[other].helper and coarser > 0.99:
        return Word.PREVIEW
    is_beside = mine.file.parent == its.file.parent
    is_named_after = is_beside and mine.file.stem.startswith(its.file.stem)
    is_lesser = is_beside and mine.suffix in LESSER_FORMATS and its.suffix not in LESSER_FORMATS
    if coarser > 1.9 and (is_named_after or is_lesser) and max(mine.size) <= 4096:
        return Word.PREVIEW if layout.dtype == "uint8" else None
    if not series.is_grey:
        is_rendering = is_on_heights and _product_in(said[series].own, True) in HEIGHT_WORDS
        return Word.SHADE if is_rendering else None
    if mine.size != its.size or mine.product_type or said[series].is_no_derivative:
        is_masking = mine.size == its.size and layout.dtype == "uint8" and series.patch.is_binary
        return Word.MASK if is_masking and not other.is_grey else None
    if is_on_heights:
        word = roles.derivation(mine.patch(), layout.dtype, its.patch())
        is_bytes = layout.dtype == "uint8" != other.layout.dtype and is_named_after
        return word or (Word.SHADE if is_bytes and series.data_type in (DEM, DSM) else None)
    is_masking = layout.dtype == "uint8" and series.patch.is_binary and not other.patch.is_binary
    return Word.MASK if is_masking else None


def _join_disguised(found: list[Series], said: dict[Series, _Said], pool: Pool) -> None:
    """Give sheets the layout of those beside them, where only their headers differ."""
    pictures = [each for each in found if each.data_type in (DOM, TDOM) and not each.oddity]
    layouts = {each.layout for each in pictures}
    patterns = {(names.pattern(each.first.name), each.layout): each for each in pictures}
    greys = {each.first.file.parent: each for each in pictures if each.layout == Layout("uint8", 1)}
    for series in found:
        if series.first.product_type or series.oddity or series.first.suffix in GRID_SUFFIXES:
            continue
        # Signed pixels are taken for heights, but not among pictures of the same name.
        twin = patterns.get((names.pattern(series.first.name), Layout("uint8", 1)))
        is_picture = series.data_type in (DOM, TDOM)
        twin = twin or _grey_beside(series, greys, pool.stated)
        if not is_picture and (not twin or said[series].product in HEIGHT_WORDS):
            continue
        layout = likeness.true_layout(series.looked_at, series.layout, layouts, pool.options)
        if layout == series.layout:
            continue
        if twin and not is_picture:
            series.data_type, series.is_nameless = twin.data_type, False
        for raster in series.rasters:
            raster.layout = layout


def _grey_beside(series: Series, greys: dict[Path, Series], stated: str) -> Series | None:
    """8-bit sheets under other names that it goes with, by its own mark or the user's word."""
    grey = greys.get(series.first.file.parent)
    if not (grey and series.is_nameless and series.layout.dtype in WIDENED_TYPES):
        return None
    if stated in (DEM, DSM) or not math.isclose(
        grey.first.resolution, series.first.resolution, rel_tol=0.05
    ):
        return None
    is_told = stated in (DOM, TDOM) and not series.patch.is_like_ground
    return grey if is_told or series.patch.is_widened else None


def _note_guesses(found: list[Series], said: dict[Series, _Said], stated: str) -> None:
    """Say so where only the name or only the values speak for a data type."""
    named = [each for each in found if each.data_type in (DEM, DSM) and not each.is_nameless]
    folders = {os.path.dirname(raster.name) for each in named for raster in each.rasters}
    for series in found:
        name, is_heights = series.first.name, series.data_type in (DEM, DSM)
        may_be_widened = series.is_nameless and series.layout.dtype in WIDENED_TYPES
        if may_be_widened and not stated and len(found) < 500 and series.patch.is_widened:
            message = _(
                "%s is taken as heights, but its no-data value of 256 suggests an 8-bit picture. "
                "If it is one, give --data-type dom."
            )
            series.guesses.append(message % name)
        series.is_nameless &= bool(named) and os.path.dirname(name) not in folders
        if series.is_nameless and is_heights:
            message = _("%s is taken as heights only for its pixel type. Check that it is.")
            series.guesses.append(message % name)
        if series.first.lacks_bands:
            message = _("%s is one band of a scene whose red, green or blue band is missing.")
            series.guesses.append(message % name)
        if series.oddity and is_heights:
            message = _("%s is taken as heights, though its name and values say otherwise.")
            series.guesses.append(message % name)
        elif (
            series.is_grey
            and series.layout.dtype == "uint16"
            and not (is_heights or said[series].product or series.first.product_type)
            and len(found) < 500
            and series.patch.is_like_ground
        ):
            message = _("%s is taken as a picture, but may be heights. If so, state the data type.")
            series.guesses.append(message % name)


def _note_unplaced_pictures(pool: Pool, found: list[Series]) -> None:
    sheets = [each for each in found if each.first.suffix in LESSER_FORMATS]
    patterns = {pattern for each in sheets if "#" in (pattern := names.pattern(each.first.name))}
    placed = {raster.file for each in sheets for raster in each.rasters}
    for file in pool.with_suffix(*LESSER_FORMATS) if patterns else ():
        if file not in placed and names.pattern(pool.label(file)) in patterns:
            pool.note_loss(
                [file], _("It is named like the sheets beside it, but has no world file.")
            )


def _adopt_faulty(pool: Pool, faulty: list[Series], sound: list[Series]) -> list[Series]:
    """A damaged or unplaced sheet stays with its like, which then fail rather than have a hole."""
    by_pattern = {names.pattern(each.first.name): each for each in sound}
    by_folder = {(r.file.parent, r.suffix): each for each in sound if faulty for r in each.rasters}
    alone = []
    for series in faulty:
        first = series.first
        host = by_pattern.get(names.pattern(first.name))
        beside = by_folder.get((first.file.parent, first.suffix))
        if not host and beside and first.layout in (None, beside.layout):
            is_sheet = first.layout is None or first.size == beside.first.size
            host = beside if is_sheet else None
        if host:
            host.rasters += series.rasters
        elif first.layout and sound and not pool.is_named(first.file):
            files = [file for each in series.rasters for file in (each.file, *each.extras)]
            pool.set_aside(files, _("It is not georeferenced: it has no world file (.tfw)."))
        else:
            is_heights = series.is_grey and series.layout.dtype not in _PICTURE_TYPES
            if is_heights or first.suffix in GRID_SUFFIXES or pool.stated in (DEM, DSM):
                series.data_type = DEM
            alone.append(series)
    return alone


def _follow_user(found: list[Series], stated: str) -> None:
    """Told of imagery where there is none, take what looked like heights; and the reverse."""
    is_picture_wanted = stated in (DOM, TDOM)
    if stated not in (DOM, TDOM, DEM, DSM):
        return
    if all((series.data_type in (DOM, TDOM)) != is_picture_wanted for series in found):
        for series in found:
            if series.is_grey and series.first.suffix not in GRID_SUFFIXES:
                series.data_type, series.guesses = stated, []
