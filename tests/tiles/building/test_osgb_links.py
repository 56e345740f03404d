"""Merged tops, and what becomes of a synthetic survey that has lost files."""

import itertools
import os

import numpy as np
import pytest
import shapely

from tests.support.built_tiles import validator_errors
from tests.tiles.building.published import (
    BLUE,
    GREEN,
    RED,
    contents_of,
    finest_of,
    only,
    seen_at,
    warnings_of,
)
from tests.tiles.building.test_osgb import log, osgb, shifted, square  # noqa: F401

IDS = itertools.count(1000)
METADATA = "<ModelMetadata><SRS>LOCAL</SRS></ModelMetadata>"


def quad(*corners):
    return f"""osg::Geometry {{ UniqueID {next(IDS)} PrimitiveSetList 1 {{
    osg::DrawArrays {{ UniqueID {next(IDS)} Mode QUADS First 0 Count 4 }} }}
    VertexArray TRUE {{ osg::Vec3Array {{ UniqueID {next(IDS)} Binding BIND_PER_VERTEX
    vector 4 {{ {" ".join(" ".join(map(str, each)) for each in corners)} }} }} }} }}"""


def slab(west, east, height=0, south=0, north=20):
    corners = (west, south), (east, south), (east, north), (west, north)
    return quad(*((x, y, height) for x, y in corners))


def group(*children):
    return (
        f"osg::Group {{ UniqueID {next(IDS)} Children {len(children)} {{ {' '.join(children)} }} }}"
    )


def above(coarse, *names, radius=15, folder=None):
    quoted = [f'"{name.replace(chr(92), chr(92) * 2)}"' for name in (*names, folder or "")]
    count = len(names) + 1
    return f"""osg::PagedLOD {{ UniqueID {next(IDS)} CenterMode USER_DEFINED_CENTER
    UserCenter 0 0 0 {radius} RangeMode PIXEL_SIZE_ON_SCREEN
    RangeList {count} {{ 0 80 {"80 1e30 " * len(names)} }}
    DatabasePath {"TRUE " + quoted[-1] if folder else "FALSE"}
    RangeDataList {count} {{ "" {" ".join(quoted[:-1])} }}
    PriorityList {count} {{ {"0 1 " * count} }}
    Children 1 {{ {coarse} }} }}"""


@pytest.fixture
def survey(osgb, tmp_path):  # noqa: F811
    """Two blocks side by side: 1 m up when coarse, and on the ground when fine."""

    def make(data="Data", fine="{}_L1.osgb"):
        for number in (0, 1):
            name, span = f"Tile_{number}", (number * 20, number * 20 + 20)
            osgb(f"{data}/{name}/{name}.osgb", above(slab(*span, 1), fine.format(name)))
            osgb(f"{data}/{name}/{fine.format(name)}", slab(*span))
        (tmp_path / "survey" / "metadata.xml").write_text(METADATA)
        return tmp_path / "survey"

    return make


def area_by_height(contents):
    triangles = np.concatenate([glb.triangles() for glb in contents])
    heights, areas = triangles[:, 0, 2].round(), shapely.area(shapely.polygons(triangles[..., :2]))
    return {height: round(areas[heights == height].sum()) for height in set(heights.tolist())}


@pytest.mark.parametrize(
    ("link", "folder"),
    [
        ("/Data/{0}/{0}.osgb", None),
        ("\\Data\\{0}\\{0}.osgb", None),
        ("..\\Data\\{0}\\{0}.osgb", None),
        ("./Data/{0}/{0}.osgb", None),
        ("../../Data/{0}/{0}.osgb", None),
        ("/DATA/{0}/{0}.OSGB", None),
        ("E:\\项目\\Production_1\\Data\\{0}\\{0}.osgb", None),
        ("\\\\server\\share\\Old\\{0}\\{0}.osgb", None),
        ("{0}/{0}.osgb", "../Data/"),
        ("{0}/{0}.osgb", "D:\\work\\Data"),
        ("{0}.osgb", None),
    ],
)
def test_a_merged_top_leads_to_the_finest_level(publish, osgb, survey, link, folder):  # noqa: F811
    links = link.format("Tile_0"), link.format("Tile_1")
    osgb("Top/Top_0.osgb", above(slab(0, 40, 4), "/Top/Top_1.osgb", radius=30))
    osgb("Top/Top_1.osgb", above(slab(0, 40, 3), *links, radius=30, folder=folder))
    layers = publish(survey())
    contents = contents_of(layers)
    assert [glb.depth for glb in contents] == [0, 1, 2, 3, 2, 3]
    assert area_by_height(finest_of(layers)) == {0: 800}
    assert warnings_of(layers) == [] and "4 read, 4 written" in log()


def test_a_merged_top_needs_no_metadata(publish, osgb, survey):  # noqa: F811
    links = [f"/Data/Tile_{n}/Tile_{n}.osgb" for n in (0, 1)]
    osgb("Top/Top_0.osgb", above(slab(0, 40, 3), *links, radius=30))
    folder = survey()
    (folder / "metadata.xml").unlink()
    layers = publish(folder)
    assert [glb.depth for glb in contents_of(layers)] == [0, 1, 2, 1, 2]
    assert warnings_of(layers) == []


def test_links_in_gbk(publish, osgb, survey):  # noqa: F811
    top = osgb(
        "Top/Top.osgb", above(slab(0, 40, 3), *(f"/XXXX/Tile_{n}/Tile_{n}.osgb" for n in "01"))
    )
    top.write_bytes(top.read_bytes().replace(b"XXXX", "数据".encode("gbk")))
    layers = publish(survey("数据"))
    assert [glb.depth for glb in contents_of(layers)] == [0, 1, 2, 1, 2]


@pytest.mark.parametrize("target", ["Tile_{0}", "Tile_{0}_L1"])
def test_no_block_is_drawn_twice_when_the_top_sorts_last(publish, osgb, survey, target):  # noqa: F811
    links = [f"../Tile_{n}/{target.format(n)}.osgb" for n in (0, 1)]
    osgb("Data/Zusammen_top/Zusammen_top.osgb", above(slab(0, 40, 4), "next.osgb", radius=30))
    osgb("Data/Zusammen_top/next.osgb", above(slab(0, 40, 3), *links, radius=30))
    layers = publish(survey())
    assert area_by_height(contents_of(layers)[:1]) == {4: 800}
    assert area_by_height(finest_of(layers)) == {0: 800}


def test_a_block_that_two_nodes_name_is_drawn_once(publish, osgb, survey):  # noqa: F811
    nodes = [above(slab(0, 20, 3), "/Data/Tile_0/Tile_0.osgb") for _twice in "ab"]
    osgb("Top/Top.osgb", group(*nodes))
    assert area_by_height(finest_of(publish(survey()))) == {0: 800}


def test_one_file_may_stand_in_several_places(publish, osgb, tmp_path):  # noqa: F811
    osgb("tree.osgb", slab(0, 5))
    proxy = 'osg::ProxyNode {{ UniqueID {} FileNames 1 {{ "tree.osgb" }} }}'.format
    osgb("all.osgb", group(proxy(1), shifted(proxy(2), 50)))
    (glb,) = finest_of(publish(tmp_path / "survey"))
    assert sorted(set(glb.triangles()[..., 0].ravel().round())) == [0, 5, 50, 55]


@pytest.mark.parametrize(
    "link", ["../../out/far.osgb", "{}/out/far.osgb", "/out/far.osgb", "ln.osgb"]
)
def test_no_link_leaves_the_selection(publish, osgb, tmp_path, link):  # noqa: F811
    outside = osgb("../out/far.osgb", slab(0, 20))
    top = osgb("T/T.osgb", above(slab(0, 20, 1), link.format(tmp_path)))
    os.symlink(outside, top.with_name("ln.osgb"))
    assert area_by_height(contents_of(publish(tmp_path / "survey"))) == {1: 400}


@pytest.mark.parametrize("fate", ["missing", "no bytes", "cut short", "no faces", "bad picture"])
def test_the_coarser_level_stays_where_a_child_is_lost(publish, osgb, tmp_path, fate):  # noqa: F811
    """The coarse square's triangles run across the line between its two children."""
    osgb("T/T.osgb", above(square(1), "a.osgb", "b.osgb"))
    osgb("T/a.osgb", slab(0, 3, 1, north=10))
    lost = osgb("T/b.osgb", "osg::Group { UniqueID 1 }" if fate == "no faces" else square(1))
    data = lost.read_bytes()
    changed = {
        "no bytes": b"",
        "cut short": data[:500],
        "bad picture": data.replace(b"\xff\xd8", b"no"),
    }
    lost.write_bytes(changed.get(fate, data))
    if fate == "missing":
        lost.unlink()
    layers = publish(tmp_path / "survey")
    finest = finest_of(layers)
    assert validator_errors(glb.path for glb in finest) == []
    assert area_by_height(finest) == {1: 30, 0: 70}
    for place, colour in (((4, 8.1), RED), ((8, 8.1), GREEN), ((8, 2.1), BLUE)):
        assert seen_at(finest, *place) == only(colour)
    told = " ".join(warnings_of(layers))
    assert "b.osgb" in told and "files are lost (1)" in told and "do not add up" not in told


def test_triangles_beside_the_surviving_child_stay_whole(publish, osgb, tmp_path):  # noqa: F811
    osgb("T/T.osgb", above(group(slab(0, 20, 1), slab(20, 40, 1)), "a.osgb", "b.osgb"))
    osgb("T/a.osgb", slab(0, 20))
    assert area_by_height(finest_of(publish(tmp_path / "survey"))) == {0: 400, 1: 400}
    assert "4 read, 4 written" in log()


def test_a_lost_upper_storey_stays_above_the_lower_one(publish, osgb, tmp_path):  # noqa: F811
    wall = quad((0, 5, 20), (20, 5, 20), (20, 5, 30), (0, 5, 30))
    osgb("T/T.osgb", above(group(slab(0, 20, 0.1), slab(0, 20, 30), wall), "low.osgb", "high.osgb"))
    osgb("T/low.osgb", slab(0, 20))
    finest = finest_of(publish(tmp_path / "survey"))
    assert area_by_height(finest) == {0: 400, 20: 0, 30: 400}


def test_blocks_below_a_lost_level_of_the_top_are_reached(publish, osgb, survey):  # noqa: F811
    osgb("Top/Top_0.osgb", above(slab(0, 60, 2), "Top_1.osgb", radius=30))
    layers = publish(survey())
    assert area_by_height(contents_of(layers)[:1]) == {2: 1200}
    assert area_by_height(finest_of(layers)) == {0: 800, 2: 400}


def test_a_damaged_block_deep_below_a_merged_top_stops_nothing(publish, osgb, survey):  # noqa: F811
    links = [f"/Data/Tile_{n}/Tile_{n}.osgb" for n in (0, 1)]
    osgb("Top/Top.osgb", above(slab(0, 40, 4), "next.osgb", radius=30))
    osgb("Top/next.osgb", above(slab(0, 40, 2), *links, radius=30))
    folder = survey()
    (folder / "Data/Tile_1/Tile_1.osgb").write_bytes(b"")
    layers = publish(folder)
    assert area_by_height(finest_of(layers)) == {0: 800}
    (told,) = warnings_of(layers)
    assert "Tile_1.osgb cannot be read" in told


def test_a_lost_file_is_not_taken_from_another_block(publish, survey):
    folder = survey(fine="fine.osgb")
    (folder / "Data/Tile_1/fine.osgb").unlink()
    assert area_by_height(finest_of(publish(folder))) == {0: 400, 1: 400}
