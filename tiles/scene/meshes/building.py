"""Build the tileset of a mesh dataset: its finest tiles first, then the levels above them."""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from django.utils.translation import gettext as _

from catalog.georeferencing import parameters
from catalog.georeferencing.locating import Locator
from catalog.progress import Progress
from catalog.sources import Source
from realscene_core import text
from realscene_core.crs import Bounds, Floats, from_ecef
from realscene_core.errors import DataError
from realscene_core.georeference.heights import Heights
from tiles.scene.meshes.formats import OSGB, model_files
from tiles.scene.meshes.gltf import read_gltf
from tiles.scene.meshes.leaves import Leaves
from tiles.scene.meshes.model import Part
from tiles.scene.meshes.obj import read_obj
from tiles.scene.meshes.osgb.survey import Survey, UnreadableFile, likely_tops
from tiles.scene.meshes.osgb.tree import Placer, survey_tiles
from tiles.scene.meshes.placement import Placement, placement_of
from tiles.scene.meshes.pyramid import Contents, build_pyramid
from tiles.scene.meshes.reading import Reading
from tiles.scene.meshes.references import References
from tiles.scene.meshes.transparency import enforced
from tiles.scene.writing.frames import NOWHERE, Frame
from tiles.scene.writing.glb import Z_UP_TO_Y_UP
from tiles.scene.writing.tileset import Tile, extent_of, write_tileset

_FILES_PREVIEWED, _PARTS_PREVIEWED = 12, 50
_FARTHEST_METRES = 1e8


@dataclass
class Outline:
    placement: Placement
    """That of the first file."""
    extent: Bounds | None
    size: tuple[float, ...]
    """Metres east, north and up."""


class Model:
    """The files of a dataset, read into one frame. `options` are cleaned."""

    def __init__(
        self, source: Source, options: Mapping[str, Any], heights: Heights | None = None
    ) -> None:
        self.source, self.options, self.heights = source, options, heights or Heights()
        self.locator = Locator(parameters.of_options(options))
        self.first: Placement | None = None
        self.format, self.files = model_files(source)
        if not self.files:
            raise DataError(_("The source files are no longer there. Publish them again."))
        self.references = self._new_references(is_preview=True)
        self.frame: Frame | None = None
        self._miscounts: list[str] = []

    def _new_references(self, is_preview: bool = False) -> References:
        choices = self.options.get("transparency", ""), self.options.get("texture_white")
        reading = Reading(*choices, is_preview)
        reading.colour_white = self.options.get("colour_white")
        reading.colour_maps = self.options.get("colour_maps", "")
        return References(self.source, reading)

    def warnings(self) -> list[str]:
        return self.references.warnings() + self._miscounts

    def preview(self) -> Outline:
        """What the start of a few files tells."""
        files = likely_tops(self.files) if self.format == OSGB else self.files
        corners, faults = [], []
        for file in files[:: len(files) // _FILES_PREVIEWED + 1]:
            placed = self._placer(file)
            with TemporaryDirectory() as scratch:
                parts = self._read(file, Path(scratch), Progress().advance)
                try:
                    for part in islice(placed(parts), _PARTS_PREVIEWED):
                        corners += [part.positions.min(axis=0), part.positions.max(axis=0)]
                except UnreadableFile as error:
                    # Only the build can tell whether a merged top stands in for it.
                    faults.append(error)
                parts.close()
        if not corners:
            raise faults[0] if faults else self._empty()
        self.references.unreadable += (error.message for error in faults)
        return self._outline(np.min(corners, axis=0), np.max(corners, axis=0))

    def build(self, folder: Path, progress: Progress) -> Outline:
        contents, self.references = Contents(folder), self._new_references()
        if self.format == OSGB:
            share, tiles = 0.8, self._survey_tiles(contents, progress.part(0, 0.8))
        else:
            share, tiles = 0.5, list(self._cut_tiles(contents, progress.part(0, 0.5)))
        if not tiles:
            raise self._empty()
        root = build_pyramid(tiles, contents, progress.part(share, 1))
        write_tileset(root, folder, self.frame, "REPLACE")
        reading = self.references.reading
        if +reading.unused:
            progress.log(_("Not used: %s") % text.counted(reading.unused))
        reading.tally.written = contents.finest_count(root)
        self._miscounts = reading.tally.settle(progress)
        return self._outline(root.low, root.high)

    def _outline(self, low: Floats, high: Floats) -> Outline:
        extent = None if self.frame == NOWHERE else extent_of(low, high, self.frame)
        return Outline(self.first or self._placement(self.files[0]), extent, tuple(high - low))

    def _empty(self) -> DataError:
        causes = " ".join(self.references.warnings())
        message = _("The model holds no faces (%s). Export it as a mesh of triangles.")
        return DataError(
            f"{message % text.some(file.name for file in self.files)} {causes}".strip()
        )

    def _cut_tiles(self, contents: Contents, progress: Progress) -> Iterator[Tile]:
        sizes = np.array([file.stat().st_size + 1 for file in self.files])
        ends = sizes.cumsum() / sizes.sum()
        for file, start, end in zip(self.files, [0, *ends], ends, strict=False):
            step = progress.part(start, end)
            step.advance(0, _("Reading %s") % self.source.name_of(file))
            with TemporaryDirectory(dir=contents.folder) as scratch:
                parts = self._read(file, Path(scratch), step.part(0, 0.4).advance)
                leaves = Leaves(self._placer(file)(parts), Path(scratch))
                step.advance(0.4, _("Cutting %s into tiles") % self.source.name_of(file))
                yield from map(contents.add, leaves.tiles(step.part(0.4, 1).advance))
        self.references.reading.tally.drop(_("not numbers"), self.references.holed.total())

    def _survey_tiles(self, contents: Contents, progress: Progress) -> list[Tile]:
        message = _("Converting OSGB files")
        survey = Survey(self.references, lambda n: progress.advance(n / len(self.files), message))
        return survey_tiles(survey, self.files, self._placer, contents)

    def _read(
        self, file: Path, scratch: Path, advance: Callable[[float], None]
    ) -> Generator[Part, None, None]:
        """For OSGB, the coarsest surfaces."""
        if self.format == OSGB:
            yield from Survey(self.references, advance).coarsest(file)
        elif file.suffix.lower() == ".obj":
            yield from read_obj(file, self.references, scratch, advance)
        else:
            yield from read_gltf(file, self.references)

    def _placement(self, file: Path) -> Placement:
        found = placement_of(file, self.source.root_of(file), self.options, self.locator)
        return replace(found, heights=self.heights)

    def _placer(self, file: Path) -> Placer:
        """A function that brings parts of this file into the frame, which the first one sets."""
        stated = self._placement(file)
        usual = "y" if file.suffix.lower() in (".glb", ".gltf") else "z"
        axes = Z_UP_TO_Y_UP[:3, :3] if self.options.get("up_axis", usual) == "y" else np.eye(3)

        def placed(parts: Iterable[Part]) -> Iterator[Part]:
            placement = None
            for part in (self.references.cleaned(part, file) for part in parts):
                if not len(part.triangles):
                    continue
                if placement is None:
                    name = self.source.name_of(file)
                    placement = stated.located(part.positions @ axes, name, self.locator)
                    self.first = self.first or placement
                ecef = placement.to_ecef(part.positions @ axes)
                if not (np.abs(ecef) < _FARTHEST_METRES).all():
                    message = _(
                        "%s has coordinates far from the earth. Check its coordinate system "
                        "(--crs) and its unit (--option scale=0.001 for millimetres)."
                    )
                    raise DataError(message % file.name)
                part.look = enforced(part.look, self.references.reading)
                part.positions = self._frame_for(placement, ecef, file).from_ecef(ecef)
                yield part

        return placed

    def _frame_for(self, placement: Placement, ecef: Floats, file: Path) -> Frame:
        if self.frame is None:
            centre = map(float, from_ecef(ecef.mean(axis=0))[:2])
            self.frame = Frame(*centre) if placement.is_placed else NOWHERE
        if placement.is_placed == (self.frame == NOWHERE):
            message = _("Only some files have a metadata.xml or .prj; %s differs from the first.")
            raise DataError(message % self.source.name_of(file))
        return self.frame
