"""The scenes of an imagery dataset as a whole: assemble them, add to them and edit them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from django.utils.translation import gettext as _

from catalog import storage
from catalog.kinds import Facts
from catalog.models import Dataset
from catalog.progress import Progress
from catalog.tally import Tally
from realscene_core.errors import DataError
from realscene_core.files import locked
from tiles.raster import colours, scenes, thumbnails
from tiles.raster.scenes import Scene
from tiles.raster.survey import check_alike, summarise


def extended(dataset: Dataset, facts: Facts, first: Scene) -> Dataset:
    """The dataset whose scenes a new one is to keep, if the two go together."""
    earlier = dataset.replaces
    if earlier is None or earlier.kind != dataset.kind:
        raise DataError(
            _("Scenes can be added only to an imagery layer. Name one, and give --replace.")
        )
    check_alike(earlier.details, facts.details, first)
    facts.details["bands"] = earlier.details["bands"]
    return earlier


def assemble(
    dataset: Dataset, facts: Facts, new: list[Scene], earlier: Dataset | None, progress: Progress
) -> None:
    """Write the index over the new scenes and those of `earlier`, and complete the facts."""
    if earlier is None:
        _write(dataset, facts, new, None, progress)
        return
    # Scenes that another job adds meanwhile, and edits in the admin, must not be lost.
    used = None
    while used != ((earlier := _latest(earlier)).pk, earlier.revision):
        used = earlier.pk, earlier.revision
        check_alike(earlier.details, facts.details, new[0])
        members = [*_kept(earlier, new, dataset, progress), *map(replace, new)]
        _write(dataset, facts, members, earlier.folder, progress)
    dataset.replaces = earlier


def _write(
    dataset: Dataset, facts: Facts, members: list[Scene], earlier: Path | None, progress: Progress
) -> None:
    facts.details["statistics"] = colours.measure(members)
    is_palette, shown = facts.details["is_palette"], facts.details["bands"]
    thumbnails.build(members, dataset.folder, is_palette, earlier, progress, shown)
    scenes.save(members, dataset.folder)
    summarise(facts, members)


def count_sheets(dataset: Dataset, names: list[str], progress: Progress) -> list[str]:
    """Compare the sheets that were read with those in the index that was written."""
    stored = {scene.name for scene in scenes.load(dataset.folder) if scene.drawn.path.exists()}
    return Tally(_("sheets"), len(names), sum(name in stored for name in names)).settle(progress)


def _latest(dataset: Dataset) -> Dataset:
    """The dataset as it is now, or the one that has taken its place."""
    dataset = Dataset.objects.get(pk=dataset.pk)
    successors = Dataset.objects.filter(replaces=dataset, kind=dataset.kind)
    successor = successors.exclude(status=Dataset.Status.DRAFT).first()
    return _latest(successor) if successor and not dataset.layers.exists() else dataset


def _kept(earlier: Dataset, new: list[Scene], dataset: Dataset, progress: Progress) -> list[Scene]:
    """A new scene takes the place of one with the same name and time."""
    renewed = {(scene.name, scene.time) for scene in new}
    kept = []
    for scene in scenes.load(earlier.folder):
        if (scene.name, scene.time) in renewed:
            progress.log(_("%s takes the place of the scene with the same name.") % scene.name)
        else:
            scene.file = storage.keep(scene.path, dataset)
            if scene.picture:
                picture = storage.resolve(scene.picture["file"])
                scene.picture["file"] = storage.keep(picture, dataset)
            kept.append(scene)
        progress.advance(0)
    return kept


@contextmanager
def editing(dataset: Dataset) -> Iterator[list[Scene]]:
    """Change times and tags in the list, or take scenes out of it. The next tile shows it."""
    with locked(dataset.folder / "scenes.lock"):
        members = scenes.load(dataset.folder)
        yield members
        if not members:
            raise DataError(_("A layer needs at least one scene. Delete the layer instead."))
        scenes.save(members, dataset.folder)
        facts = dataset.facts
        summarise(facts, members)
        dataset.touch(facts)
