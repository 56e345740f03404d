import time

import numpy as np
import pytest
from PIL import Image

from catalog import kinds
from catalog.sources import Source
from catalog.survey.claims import Pool
from realscene_core.dictionaries import DOM, ENTITY, TDOM
from tests.support.maps import RED, png, write_mbtiles
from tests.tiles.caches import made
from tests.tiles.caches.test_arcgis import GAUSS
from tests.tiles.caches.test_folders import WELLS

PHOTO = made.encoded(np.zeros((300, 400, 3)), "jpg")
SQUARE = png(RED)


def claims(*paths, kind="cache", stated=""):
    return list(kinds.data_kind(kind).claim(Pool(Source(paths), stated)))


def test_each_cache_of_a_delivery_is_claimed_with_all_its_files(tmp_path):
    tops = [tmp_path / name for name in ("成果/2023/瓦片", "服务/图层", "矢量")]
    made.write_folder(tops[0], made.pyramid())
    pages = ["leaflet.html", "tilemapresource.xml", "doc.kml", "13/6696/3366.kml"]
    made.write(tops[0], dict.fromkeys([*pages, "13/6696/3366.png.aux.xml"], "<a/>"))
    made.write_arcgis(tops[1], *GAUSS, "Compact")
    made.write(tops[1], {"conf.cdi": "", "Status.gdb/a00000001.gdbtable": ""})
    made.write(tops[2], {"10/837/420.pbf": WELLS, "metadata.json": '{"maxzoom": 10}'})
    expected = {top: sorted(Source([top]).files) for top in tops}
    others = [
        "成果/2023/瓦片/报告.html",
        "成果/2023/瓦片/metadata.json",
        "服务/图层/a.xml",
        "a.obj",
    ]
    made.write(tmp_path, dict.fromkeys([*others, "包.tpkx"], "{}"))
    expected[tmp_path / "包.tpkx"] = [tmp_path / "包.tpkx"]
    found = {claim.named_after[0]: claim for claim in claims(tmp_path)}
    assert {top: sorted(claim.files) for top, claim in found.items()} == expected
    assert [found[top].data_type for top in tops] == [DOM, DOM, ENTITY]
    for selected, top in [*zip(tops, tops, strict=True), (tops[1] / "_alllayers", tops[1])]:
        assert [claim.named_after for claim in claims(selected)] == [[top]]
    assert claims(tops[0], stated=TDOM)[0].data_type == TDOM


@pytest.mark.parametrize(
    "files",
    [
        {"2023/05/12.jpg": SQUARE, "2023/05/12.jgw": ""},
        {"10/837/420.png": SQUARE, "10/837/420.PGW": ""},
        {"10/837/420.png": SQUARE, "10/837/420.png.aux.xml": "<SRS/><GeoTransform/>"},
        {"23/05/12.jpg": SQUARE},
        {"2023/5/12/1.jpg": PHOTO, "2023/5/12/2.jpg": PHOTO},
        {"1/100/200.png": SQUARE},
        {"0/0/0.png": SQUARE, "0/0/0.terrain": ""},
        {"0/0/0.png": SQUARE, "layer.json": "{}"},
        {"0/0/0.png": SQUARE, "metadata.json": '{"minzoom": 0, "encoding": "terrarium"}'},
        {"textures/0/0/0.png": SQUARE, "textures/1/0/1.png": SQUARE, "house.obj": ""},
        {"10/837/420.pbf": "OSMHeader"},
    ],
)
def test_other_numbered_files_are_left(tmp_path, files):
    assert claims(made.write(tmp_path, files)) == []


def test_heights_in_16_bits_are_left(tmp_path):
    (tmp_path / "10/837").mkdir(parents=True)
    Image.new("I;16", (256, 256)).save(tmp_path / "10/837/420.png")
    assert claims(tmp_path) == []


def test_the_work_is_linear(tmp_path):
    def seconds(count):
        names = (
            f"{n % 50}/18/{214000 + n // 5000}/{107000 + n // 50 % 100}.png" for n in range(count)
        )
        pages = [tmp_path / f"{n}/leaflet.html" for n in range(50)]
        pool = Pool(Source([tmp_path], [*pages, *(tmp_path / name for name in names)]))
        start = time.process_time()
        assert sum(len(each.files) for each in kinds.data_kind("cache").claim(pool)) == count + 50
        return time.process_time() - start

    assert seconds(100_000) < min(30 * seconds(10_000), 5)


def test_each_mbtiles_file_is_a_claim(tmp_path):
    write_mbtiles(tmp_path / "a.mbtiles", {(0, 0, 0): SQUARE})
    write_mbtiles(tmp_path / "b.MBTILES", {(0, 0, 0): WELLS})
    made.write(tmp_path, {"a.mbtiles-wal": "", "a.mbtiles-shm": "", "a.txt": "", "c.mbtiles": "no"})
    found = [([f.name for f in c.files], c.data_type) for c in claims(tmp_path, kind="mbtiles")]
    assert found == [
        (["a.mbtiles", "a.mbtiles-wal", "a.mbtiles-shm"], DOM),
        (["b.MBTILES"], ENTITY),
        (["c.mbtiles"], ""),
    ]
