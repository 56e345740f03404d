"""Shifts that are fitted to control points, in files as surveyors save them."""

import json
import re

import numpy as np
import openpyxl
import pytest
from django.core.management.base import CommandError

from catalog.georeferencing import control_points
from catalog.models import Dataset
from realscene_core.georeference import Method, fitting
from tests.georeference import marker
from tests.georeference.marker import EAST, NATIONAL, NORTH, XIAN80, truly
from tests.georeference.test_shifts import LOCAL, from_local

SPREAD = np.random.default_rng(3).uniform(-15_000, 15_000, (8, 2)).round(3)
OLD = SPREAD + np.array([EAST, NORTH])
NEW = np.column_stack(truly(*OLD.T, NATIONAL))
PAIRS = np.hstack([OLD, NEW])


def table(path, headings, rows, mark=",", encoding="utf-8", above="", decimal="."):
    lines = [mark.join(str(cell).replace(".", decimal) for cell in row) for row in rows]
    text = above + "\r\n".join([*[mark.join(headings)] * bool(headings), *lines, ""])
    path.write_bytes(text.encode(encoding))
    return path


def named(rows):
    return [[f"GPS{number}", *row] for number, row in enumerate(np.round(rows, 9).tolist(), 1)]


def packed(degrees):
    minutes, seconds = divmod(degrees * 3600, 60)
    return f"{minutes // 60:.0f}.{minutes % 60:02.0f}{seconds * 1e5:07.0f}"


def ring_miss(get, wanted=None):
    wanted = truly(*marker.corners().T, NATIONAL) if wanted is None else wanted
    return marker.farthest(marker.entity_ring(get, crs=NATIONAL)[:, :2], np.column_stack(wanted))


HEIGHTS = np.full((8, 1), 512.3)
SAVED_AS = {
    "plain": (["name", "source_x", "source_y", "target_x", "target_y"], named(PAIRS), {}),
    "no headings": ([], named(PAIRS), {}),
    "numbered, spaces": ([], [[n, *row] for n, row in enumerate(PAIRS.tolist())], {"mark": "  "}),
    "heights": (
        [],
        named(np.hstack([OLD, HEIGHTS, NEW, HEIGHTS])),
        {"mark": "\t", "encoding": "utf-16"},
    ),
    "north first, GBK, a title": (
        ["点名", "西安80 X", "西安80 Y", "H", "2000 X", "2000 Y"],
        named(np.hstack([OLD[:, ::-1], HEIGHTS, NEW[:, ::-1]])),
        {"encoding": "gbk", "above": "某市控制点成果表\r\n\r\n"},
    ),
    "targets first, semicolons": (
        ["点号", "CGCS2000_X", "CGCS2000_Y", "成都2000_X", "成都2000_Y"],
        named(np.hstack([NEW[:, ::-1], OLD[:, ::-1]])),
        {"mark": ";", "decimal": ",", "encoding": "utf-8-sig"},
    ),
    "two rows of headings": (
        ["", "x", "y", "x", "y"],
        named(np.hstack([NEW, OLD])),
        {"above": "点名,目标坐标,,源坐标,\r\n"},
    ),
    "a total": (
        ["name", "x1", "y1", "x2", "y2"],
        [*named(PAIRS), ["合计", *PAIRS.sum(axis=0)]],
        {},
    ),
    "by axis": (["id", "x80", "x2000", "y80", "y2000"], named(PAIRS[:, [0, 2, 1, 3]]), {}),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_they_are_saved(tmp_path, form):
    headings, rows, saving = SAVED_AS[form]
    pairs = control_points.read(table(tmp_path / "a.csv", headings, rows, **saving))
    assert np.hstack([pairs.sources, pairs.targets]) == pytest.approx(PAIRS, abs=1e-6)
    assert pairs.names[0] == str(rows[0][0])
    is_untold = not headings or "x1" in map(str.lower, headings)
    assert ["the other way round" in each for each in pairs.warnings] == [True] * is_untold


@pytest.mark.parametrize("targets", ["plain", "numbered", "degrees", "packed"])
def test_seven_parameters_from_a_workbook(publish, get, tmp_path, targets):
    degrees = np.column_stack(truly(*OLD.T))[:, ::-1]
    cells = {
        "plain": NEW.tolist(),
        "numbered": np.add(NEW, (35e6, 0)).tolist(),
        "degrees": degrees.tolist(),
        "packed": [list(map(packed, row)) for row in degrees],
    }[targets]
    book = openpyxl.Workbook()
    book.active.append(["说明"])
    sheet = book.create_sheet()
    unit = "(度.分秒)" * (targets == "packed")
    sheet.append(["点名", "源 X", "源 Y", f"目标 1{unit}", f"目标 2{unit}"])
    for row, target in zip(named(OLD), cells, strict=True):
        sheet.append(row + target)
    book.save(tmp_path / "控制点.xlsx")
    option = f"--option=control_points={tmp_path / '控制点.xlsx'}"
    facts = publish(marker.entities(tmp_path / "a.shp"), option)["WGES"].dataset.facts
    assert ring_miss(get) < 0.002 and facts.warnings == []
    assert [(each["method"], each["points"]) for each in facts.operations] == [("seven", 8)]


def test_residuals_and_an_outlier_are_shown(command, publish, get, superuser, tmp_path):
    rows = named(PAIRS)
    rows[2][0], rows[2][3] = "<b>错点", rows[2][3] + 2.5
    rows.append(["半个", 411_000.5, 3_394_000.5, "", ""])
    folder = marker.entities(tmp_path / "成果/a.shp").parent
    option = f"--option=control_points={table(folder / '控制点.csv', list('nxyxy'), rows)}"
    text = command("inspect", folder, option)
    assert re.search(r"-2\.(499|500) +\S+ +2\.(499|500)  <b>错点  outlier, left out", text)
    assert len(re.findall(r"0\.00[0-2]  GPS", text)) == 7
    shown = json.loads(command("inspect", folder, option, "--json"))
    assert [each["file"] for each in shown["unused"]] == ["控制点.csv"]
    dataset = publish(folder, option)["WGES"].dataset
    assert ring_miss(get) < 0.002
    warnings = " ".join(dataset.facts.warnings)
    assert "left out of the fit: <b>错点 2." in warnings and "left out: 半个" in warnings
    page = superuser.get(f"/admin/catalog/dataset/{dataset.pk}/change/").content.decode()
    assert "<td>&lt;b&gt;错点</td><td>-2." in page and "fitted to 7 control points" in page


@pytest.mark.parametrize("is_north_first", [False, True])
def test_a_local_system_whose_axes_only_the_fit_tells(publish, get, tmp_path, is_north_first):
    local = SPREAD / 3 + LOCAL
    order = slice(None, None, -1 if is_north_first else 1)
    targets = np.add(np.column_stack(from_local(*local.T)), (35e6, 0))
    file = table(tmp_path / "c.txt", [], named(np.hstack([local[:, order], targets[:, ::-1]])))
    table(tmp_path / "井.csv", ["名称", "X", "Y"], [["井", *LOCAL[order]]])
    publish(tmp_path / "井.csv", f"--option=control_points={file}")
    assert marker.entity_ring(get, crs=NATIONAL)[0, :2] == pytest.approx(
        from_local(*LOCAL), abs=1e-3
    )


@pytest.mark.parametrize(("fit", "within"), [("plane", 0.01), ("three", 0.2)])
def test_the_fit_can_be_chosen(publish, get, tmp_path, fit, within):
    option = f"--option=control_points={table(tmp_path / 'c.csv', [], named(PAIRS))}"
    publish(marker.entities(tmp_path / "a.shp"), option, f"--option=control_fit={fit}")
    assert Dataset.objects.get().facts.operations[0]["method"] == fit and ring_miss(get) < within


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (named(OLD), "holds no control points"),
        (named(PAIRS[:1]), "takes 2 or more"),
        (named(np.hstack([OLD, np.roll(NEW, 3, axis=0)])), "do not agree|no possible shift"),
        (named(np.hstack([OLD, np.add(NEW, (36e6, 0))])), "do not agree|more than a kilometre"),
        (named(np.hstack([PAIRS, PAIRS])), "8 columns of coordinates"),
    ],
)
def test_points_that_give_no_shift_are_refused(publish, tmp_path, rows, cause):
    option = f"--option=control_points={table(tmp_path / 'c.csv', [], rows)}"
    with pytest.raises(CommandError, match=cause):
        publish(marker.entities(tmp_path / "a.shp"), option)


def test_too_few_and_too_distant_points_are_warned_of(publish, tmp_path):
    option = f"--option=control_points={table(tmp_path / 'c.csv', [], named(PAIRS[:2]))}"
    layers = publish(marker.entities(tmp_path / "a.shp", XIAN80, EAST + 90_000), option)
    warnings = " ".join(layers["WGES"].dataset.facts.warnings)
    assert "an error cannot show" in warnings and "far outside the control points" in warnings


@pytest.mark.parametrize("method", [Method.SEVEN, Method.PLANE])
def test_noise_is_no_outlier_but_blunders_are(method):
    random, false_alarms = np.random.default_rng(8), 0
    crs = XIAN80 if method == Method.SEVEN else NATIONAL
    for _trial in range(100):
        sources = random.uniform(-8000, 8000, (12, 2)) + np.array([EAST, NORTH])
        targets = np.column_stack(truly(*sources.T))
        sources += random.normal(0, 0.03, sources.shape)
        clean = fitting.fit(method, crs, sources, targets)
        false_alarms += not clean.used.all()
        assert 0.015 < clean.shift.accuracy < 0.075
        sources[[2, 5, 9]] += np.array([(1, 0), (1, 0.2), (-40, 7)])
        assert not fitting.fit(method, crs, sources, targets).used[[2, 5, 9]].any()
    assert false_alarms <= 5


@pytest.mark.parametrize(
    ("headings", "said"),
    [
        (["北京54 X", "北京54 Y", "2000 X", "2000 Y"], "headings say Beijing 1954"),
        (["西安80 X", "西安80 Y", "北京54 X", "北京54 Y"], "which is not CGCS2000"),
        (["X80", "Y80", "X54", "Y54"], "which is not CGCS2000"),
    ],
)
def test_points_of_other_datums_are_refused(publish, tmp_path, headings, said):
    file = table(tmp_path / "点.csv", ["点名", *headings], named(PAIRS))
    with pytest.raises(CommandError, match=said):
        publish(marker.entities(tmp_path / "a.gpkg"), f"--option=control_points={file}")


def test_headings_that_do_not_tell_the_direction(tmp_path):
    turned = named(np.hstack([NEW, OLD]))
    told = table(tmp_path / "a.csv", ["点名", "已知X", "已知Y", "待转X", "待转Y"], turned)
    pairs = control_points.read(told)
    assert pairs.sources == pytest.approx(OLD) and not pairs.warnings
    untold = table(tmp_path / "b.csv", ["点名", "X1", "Y1", "X2", "Y2"], turned)
    assert "x1, y1 are taken for the data's system" in control_points.read(untold).warnings[0]
