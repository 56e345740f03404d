"""Offer a data kind as WSTS."""

from pathlib import Path
from typing import Any

from django.utils.translation import gettext as _

from catalog.addresses import Addresses
from catalog.kinds import Extraction, Link, Offering, Selection
from catalog.models import Dataset, Layer
from catalog.progress import Progress
from catalog.sources import Source
from realscene_core.crs import Bounds
from realscene_core.errors import DataError
from tiles.scene.cutting import cut
from tiles.scene.entity_index import EntityIndexWriter
from tiles.scene.formats.tiles3d import ROOT_NAME, Tiles3d
from tiles.scene.inventory import Inventory, Member, without_suffix
from tiles.scene.package import INVENTORY_NAME, Package
from tiles.scene.source import SceneSource

WSTS = "WSTS"
_TILES_FOLDER = "tiles"


class SceneOffering(Offering):
    """A subclass names its `kind`, and says where a dataset's scene lies."""

    service_type = WSTS

    def package(self, dataset: Dataset) -> Package:
        raise NotImplementedError

    def open(self, layer: Layer) -> SceneSource:
        return SceneSource(layer, self.package(layer.dataset))

    def links(self, layer: Layer, addresses: Addresses) -> list[Link]:
        package = self.package(layer.dataset)
        key, path = {
            "3dtiles": ("tileset", f"3dtiles/{package.root}"),
            "i3s": ("i3s", "SceneServer"),
            "s3m": ("s3m", f"rest/realspace/datas/{layer.name}/config"),
            "m3d": ("m3d", "M3dServer"),
        }[package.model_type]
        capabilities = addresses.capabilities(layer, modelType=package.model_type)
        return [
            Link("capabilities", _("Capabilities"), capabilities),
            Link(key, package.model.label, addresses.layer_url(layer, path)),
        ]


class BuiltTileset(SceneOffering):
    """3D Tiles that are made at publication. A subclass has `write`."""

    def write(
        self, dataset: Dataset, folder: Path, entities: EntityIndexWriter, progress: Progress
    ) -> dict[str, Any]:
        """Put tileset.json and its contents into `folder`; returns what `build` is to return."""
        raise NotImplementedError

    def build(self, dataset: Dataset, folder: Path, progress: Progress) -> dict[str, Any]:
        tiles = folder / _TILES_FOLDER
        tiles.mkdir(parents=True)
        with EntityIndexWriter(folder) as entities:
            product = self.write(dataset, tiles, entities, progress)
        source = Source([tiles])
        members = (Member(source.name_of(file)) for file in source.files)
        Inventory.create(tiles, members, without_suffix, folder / INVENTORY_NAME)
        return product

    def package(self, dataset: Dataset) -> Package:
        return _built_package(dataset)


def _built_package(dataset: Dataset) -> Package:
    folder = dataset.product_folder(WSTS)
    class_id = dataset.products[WSTS].get("class_id", "")
    return Package(Tiles3d.model_type, folder / _TILES_FOLDER, ROOT_NAME, folder, class_id)


def extract_built(
    dataset: Dataset, selection: Selection, folder: Path, progress: Progress
) -> Extraction:
    """`DataKind.extract` for a kind whose data is what its BuiltTileset wrote."""
    if WSTS not in dataset.products:
        raise DataError(_("%s has not been published as 3D tiles.") % dataset.name)
    built = dataset.products[WSTS].get("extent")
    extent = Bounds(*built) if built else dataset.extent
    return cut(_built_package(dataset), extent, selection.area, folder, progress)
