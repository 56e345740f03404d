"""Samples of every kind, mixed into random trees, come out as each does alone."""

import random

import pytest

from catalog.models import Layer
from tests.entities import town
from tests.site.contract import samples
from tests.support import deliveries
from tests.support.clouds import write_cloud
from tests.support.deliveries import files_in, heights, houses, picture
from tests.support.terrain import hills
from tests.tiles.scene import made

FOLDERS = ["一期", "成果 二期", "data", "提交(终版)", "a+b", "01", "其他资料"]
LITTER = ["说明.docx", "readme.txt", "图.dwg", "photo.jpg", "x.json", "log", "Thumbs.db", "a.dbf"]


def sheets(write, word):
    def make(folder, far):
        for column in range(3):
            write(folder / f"{word}_{column}/{word}_{column}.tif", column, far)

    return make


# Each gets a folder, and a number of sheets by which to lie apart from its like.
WITH_OWN_FOLDER = [
    lambda folder, far: town.write(folder),
    lambda folder, far: deliveries.model(folder),
    lambda folder, far: made.write(folder, made.town()),
    lambda folder, far: made.write(folder, made.s3m(3)),
    lambda folder, far: made.write(folder, made.m3d()),
    lambda folder, far: samples.i3s(folder),
    lambda folder, far: samples.terrain_tiles(folder),
    lambda folder, far: houses(folder / "房屋.shp", 0, far),
    lambda folder, far: samples.picture_folder(folder),
    lambda folder, far: samples.arcgis_cache(folder),
]
LOOSE = [
    sheets(picture, "dom"),
    sheets(heights, "dem"),
    sheets(lambda *place: heights(*place, values=hills(60, 60) + 9), "dsm"),
    lambda folder, far: picture(folder / "航片.img", 0, far + 1500, driver="HFA"),
    lambda folder, far: write_cloud(folder / "点云.laz", 200),
    lambda folder, far: houses(folder / "地籍.gdb", layer="宗地"),
    lambda folder, far: samples.picture_tiles(folder),
]


def mixture(top, alone, seed):
    """Returns, for each sample, its folder in the tree and the folder that has it alone."""
    rng, placed = random.Random(seed), []
    for number, make in enumerate([*WITH_OWN_FOLDER, *LOOSE]):
        if rng.random() < 0.3:
            continue
        folder = top.joinpath(*rng.choices(FOLDERS, k=rng.randint(0, 3)))
        folder /= "样" + "本" * (number + 1) if make in WITH_OWN_FOLDER else ""
        far, own = rng.randrange(2), alone / str(number)
        for each in (folder, own):
            each.mkdir(parents=True, exist_ok=True)
            make(each, far)
        placed.append((folder, own))
    for name in LITTER:
        made.write(top.joinpath(*rng.choices(FOLDERS, k=rng.randint(0, 3))), {name: b"?"})
    return placed


def essence(dataset, prefix=""):
    files = [prefix + file for file in dataset["files"]]
    return files, *(dataset[key] for key in ("dataType", "format", "crs", "extent"))


@pytest.mark.parametrize("seed", range(12))
def test_no_file_is_lost_or_counted_twice_and_no_dataset_changes(inspect, top, tmp_path, seed):
    placed = mixture(top, tmp_path / "alone", seed)
    packing = seed % 3
    names, start = files_in(top), "成果/" * (packing == 1)
    wanted = []
    for folder, own in placed:
        (dataset,) = inspect(own).datasets.values()
        assert dataset["files"] == files_in(own)
        inner = "" if folder == top else f"{folder.relative_to(top)}/"
        wanted.append(essence(dataset, start + inner))
    selected = deliveries.gbk_zip(top, tmp_path / "a.zip") if packing == 1 else top
    shown = inspect(deliveries.with_gbk_names(top) if packing == 2 else selected)
    assert sorted(shown.listed) == [start + name for name in names]
    assert sorted(map(essence, shown.datasets.values())) == sorted(wanted)


@pytest.mark.parametrize("seed", [20, 21])
def test_each_dataset_is_published_as_it_is_alone(command, publish, top, tmp_path, seed):
    def published(layers):
        found = []
        for layer in layers:
            facts, names = layer.dataset.facts, [file.name for file in layer.dataset.source.files]
            told = facts.data_type, facts.format, facts.crs, layer.extent, facts.summary[1:]
            found.append(repr([names, layer.service_type, *told]))
        return sorted(found)

    placed = mixture(top, tmp_path / "alone", seed)
    command("publish", deliveries.gbk_zip(top, tmp_path / "a.zip"), "--all")
    together = published(Layer.objects.all())
    assert Layer.objects.values("name").distinct().count() == len(placed)
    alone = [each for _, own in placed for each in publish(own, name=f"n{own.name}").values()]
    assert together == published(alone)
