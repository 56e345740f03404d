"""Sort entities into a tree of tiles in which each appears once, the largest nearest the root.

A client so draws landmarks from afar, and adds smaller buildings as it comes closer.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np
from django.utils.translation import gettext as _

from catalog.georeferencing import heights
from catalog.models import Dataset
from catalog.progress import Progress
from entities import features
from realscene_core import antimeridian
from realscene_core.crs import Bounds
from realscene_core.errors import DataError
from realscene_core.garbage import seldom_collecting
from tiles.scene.buildings import levels
from tiles.scene.buildings.content import write_content
from tiles.scene.buildings.faces import Extruder, Faces, solid_faces
from tiles.scene.buildings.ground import Ground
from tiles.scene.buildings.heights import FROM_Z, NOT_USED, HeightRule
from tiles.scene.buildings.spool import Spool
from tiles.scene.entity_index import EntityIndexWriter
from tiles.scene.writing import partition
from tiles.scene.writing.tileset import Tile, write_tileset

TILE_CORNERS = 8000
"""Corners of footprints in a tile, which is 1,600 plain buildings."""
_INNER_SHARE = 0.5
# Clients refine at an error of 16 pixels, so a building comes in when it covers 4.
_ERROR_PER_METRE = 4
_BUILDING_CLASSES = "2301"


@dataclass
class Settings:
    rule: HeightRule
    default_height: float | None
    """If the user gave one, every area is extruded."""
    lift: float
    ground: Dataset | None
    warnings: list[str] = field(default_factory=list)
    """Filled by the build."""


def build(
    dataset: Dataset, settings: Settings, folder: Path, index: EntityIndexWriter, progress: Progress
) -> Bounds:
    with seldom_collecting(), TemporaryFile(dir=folder) as file:
        spool = Spool(file, _batches(dataset, progress.part(0, 0.4)), settings.rule)
        entries = _chosen(spool, settings, progress)
        tiler = _Tiler(dataset, settings, spool, folder, index)
        is_by_z = not settings.ground and settings.rule.base_field not in (NOT_USED, FROM_Z)
        if is_by_z and dataset.details.get("has_z"):
            tiler.extruder.roofs, warnings = levels.by_class(spool)
            settings.warnings += warnings
        root = tiler.tree(entries, progress.part(0.4, 1))
    if not any(tile.content for tile in root.walk()):
        raise DataError(_("The entities hold no areas or volumes to build 3D tiles from."))
    if count := tiler.extruder.off_the_ground:
        progress.log(_("%d footprints lie outside the DEM, and stand on the base height.") % count)
    if tiler.extruder.baseless and tiler.extruder.datum.geoid and not settings.lift:
        message = _(
            "%d footprints have no base on the height datum, and stand on the ellipsoid. Give "
            "ground=DEM, base_field=COLUMN or base_height."
        )
        settings.warnings.append(message % tiler.extruder.baseless)
    return write_tileset(root, folder, None, "ADD")


def _batches(dataset: Dataset, progress: Progress) -> Iterator[features.Primitives]:
    done, total = 0, max(dataset.details["count"], 1)
    for batch in features.stream(dataset):
        yield batch
        done += len(set(batch.ids))
        progress.advance(done / total, _("Reading entities"))


def _chosen(spool: Spool, settings: Settings, progress: Progress) -> np.ndarray:
    """A building whose height is blank is still a building, but a lake is not to be extruded."""
    entries = spool.entries
    if settings.default_height is None and entries["has_height"].any():
        raised = np.array([code.startswith(_BUILDING_CLASSES) for code in spool.classes])
        raised[entries["class"][entries["has_height"]]] = True
        entries = entries[raised[entries["class"]]]
    if count := len(spool.entries) - len(entries):
        message = _("%d areas are left out of the 3D tiles, since their classes have no heights.")
        progress.log(message % count)
    if count := int((~entries["has_height"]).sum()):
        progress.log(_("%d footprints have no height, and get the default.") % count)
    return entries


class _Tiler:
    def __init__(
        self,
        dataset: Dataset,
        settings: Settings,
        spool: Spool,
        folder: Path,
        index: EntityIndexWriter,
    ) -> None:
        self.spool, self.folder, self.index, self.lift = spool, folder, index, settings.lift
        self.class_names = {each.code: each.name for each in features.classes(dataset)}
        ground = Ground(settings.ground) if settings.ground else None
        height = settings.default_height or settings.rule.floor_height
        self.extruder = Extruder(height, ground, base_field=settings.rule.base_field)
        self.extruder.datum, self.extruder.lifts_zero = heights.of(dataset), bool(settings.lift)

    def tree(self, entries: np.ndarray, progress: Progress) -> Tile:
        done, total = 0, len(entries)

        def subtree(entries: np.ndarray, path: str) -> Tile:
            nonlocal done
            entries = entries[np.argsort(-entries["size"], kind="stable")]
            corners = entries["corners"].cumsum()
            kept = len(entries)
            if corners[-1] > TILE_CORNERS:
                kept = max(int(np.searchsorted(corners, TILE_CORNERS * _INNER_SHARE)), 1)
            tile, rest = self._tile(entries[:kept], f"{len(path) - 1}/{path}.glb"), entries[kept:]
            done += kept
            progress.advance(done / total, _("Building 3D tiles"))
            if len(rest):
                tile.error = max(float(rest["size"][0]), 1) * _ERROR_PER_METRE
                branches = partition.branches_for(rest["corners"].sum() / TILE_CORNERS)
                groups = enumerate(partition.split(rest["centre"], branches))
                children = (subtree(rest[rows], f"{path}{number}") for number, rows in groups)
                tile.children = [child for child in children if child.content or child.children]
            return tile

        return subtree(entries, "0") if total else Tile()

    def _tile(self, entries: np.ndarray, uri: str) -> Tile:
        buildings = self.spool.read(entries)
        solids = list(solid_faces(buildings))
        for solid in solids if self.extruder.datum.geoid else ():
            solid.points[:, 2] += self.extruder.datum.lift(*solid.points.T[:2])
        found = [*self.extruder.faces(buildings), *solids]
        if not found:
            return Tile()
        faces = Faces(*map(np.concatenate, zip(*found, strict=True)))
        faces.points[:, 2] += self.lift
        if self.spool.meridian is not None:
            faces.points[:, 0] = antimeridian.nearest(faces.points[:, 0], self.spool.meridian)
        corners = write_content(self.folder / uri, buildings, faces, self.class_names)
        if corners is None:
            return Tile()
        self.index.add(uri, [b.code for b in buildings], [b.class_code for b in buildings])
        return Tile(*corners, content=uri)
