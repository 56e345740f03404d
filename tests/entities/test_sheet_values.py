"""Sheets as offices keep them: merged cells, headers of several rows, formats and loose values."""

import zipfile
from datetime import date, datetime

import openpyxl
import pytest
import xlwt
from django.core.management import CommandError
from openpyxl.utils import range_boundaries
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from tests.entities import made
from tests.entities.made import report, warned
from tests.entities.test_fields import column

HEADED = [
    ["序号", "名称", "权属单位", "坐标", None, "建筑", None, "用地", None],
    [None, None, None, "经度", "纬度", "面积", "层数", "面积", "性质"],
    [1, "甲", "一村", 114.3, 30.5, 120.5, 2, 300, "住宅"],
    [2, "乙", None, 114.31, 30.51, 80, 1, 200, "商业"],
]
MERGED = ["A1:A2", "B1:B2", "C1:C2", "D1:E1", "F1:G1", "H1:I1", "C3:C4"]


def xls(path, rows, merged=(), formats=None):
    book = xlwt.Workbook()
    sheet = book.add_sheet("a", cell_overwrite_ok=True)
    for cells in merged:
        left, top, right, bottom = range_boundaries(cells)
        sheet.merge(top - 1, bottom - 1, left - 1, right - 1)
    for row, cells in enumerate(rows):
        for at, cell in enumerate(cells):
            written = (formats or {}).get(f"{'ABCDEFGHIJK'[at]}{row + 1}", "General")
            if cell is not None:
                sheet.write(row, at, cell, xlwt.easyxf(num_format_str=written))
    book.save(str(path))
    return path


def marked_up(rows, merged):
    """Each row's cells that no merge hides: their column, value, further rows and columns."""
    boxes = [range_boundaries(cells) for cells in merged]
    for row, cells in enumerate(rows, 1):
        shown = []
        for at, cell in enumerate(cells, 1):
            own = (box for box in boxes if box[0] <= at <= box[2] and box[1] <= row <= box[3])
            left, top, right, bottom = next(own, (at, row, at, row))
            if (left, top) == (at, row):
                shown.append((at, "" if cell is None else cell, bottom - top, right - left))
        yield shown


def html(path, rows, merged):
    lines = (
        "".join(
            f"<td rowspan={down + 1} colspan={across + 1}>{cell}" for _at, cell, down, across in row
        )
        for row in marked_up(rows, merged)
    )
    return made.csv(path, f"<html><table><tr>{'<tr>'.join(lines)}</table>")


def xml(path, rows, merged):
    cell = '<Cell ss:Index="{}" ss:MergeDown="{}" ss:MergeAcross="{}"><Data>{}</Data></Cell>'
    lines = (
        "".join(cell.format(at, down, across, value) for at, value, down, across in row)
        for row in marked_up(rows, merged)
    )
    table = f"<Table><Row>{'</Row><Row>'.join(lines)}</Row></Table>"
    return made.csv(path, f'<Workbook><Worksheet ss:Name="a">{table}</Worksheet></Workbook>')


def as_csv(path, rows):
    lines = (",".join("" if cell is None else str(cell) for cell in row) for row in rows)
    return made.csv(path, "\n".join(lines))


def moved(cells, down, across):
    return openpyxl.worksheet.cell_range.CellRange(
        None, *(v + (across, down)[at % 2] for at, v in enumerate(range_boundaries(cells)))
    ).coord


@pytest.mark.parametrize("write", [made.workbook, xls, html, xml])
@pytest.mark.parametrize(("down", "across"), [(0, 0), (70, 2)])
def test_headers_of_several_rows_and_merged_cells(load, entities, tmp_path, write, down, across):
    title = [["某镇房屋登记表"], ["填报单位：某镇", None, "日期：2024年"], *[[]] * (down - 2)]
    rows = title * bool(down) + [[None] * across + row for row in HEADED]
    name = "a.xlsx" if write is made.workbook else "a.xls"
    dataset = load(write(tmp_path / name, rows, [moved(each, down, across) for each in MERGED]))
    names = ["序号", "名称", "权属单位", "经度", "纬度", "建筑_面积", "层数", "用地_面积", "性质"]
    assert [name for name, _type in dataset.details["fields"]] == names
    assert [entities()[1][name] for name in names] == [2, "乙", "一村", *HEADED[3][3:]]
    assert warned(dataset, "merged_cells=first") and not warned(dataset, "header_rows")


def test_a_merged_value_can_stay_in_its_first_cell(load, entities, tmp_path):
    load(made.workbook(tmp_path / "a.xlsx", HEADED, MERGED), "--option", "merged_cells=first")
    assert column(entities, "权属单位") == ["一村", None]


def test_such_a_header_saved_as_csv(load, entities, tmp_path):
    dataset = load(as_csv(tmp_path / "a.csv", HEADED))
    assert column(entities, "entityName") == ["甲", "乙"]
    assert column(entities, "用地_面积") == [300, 200]
    assert warned(dataset, "Rows 1 to 2", "header_rows")


def test_three_rows_of_headings_with_years(load, entities, tmp_path):
    rows = [
        ["名称", "地址", "位置", None, "产量", None],
        [None, None, "CGCS2000", None, 2023, 2024],
        [None, None, "经度", "纬度", None, None],
        ["甲", "东湖路", 114.3, 30.5, 7, 9],
    ]
    merged = ["A1:A3", "B1:B3", "C1:D1", "C2:D2", "E1:F1", "E2:E3", "F2:F3"]
    load(made.workbook(tmp_path / "a.xlsx", rows, merged))
    [entity] = entities()
    assert (entity["address"], entity["产量_2024"], entity["shape"].x) == ("东湖路", 9, 114.3)


def test_the_user_can_name_the_headers_rows(load, entities, tmp_path):
    rows = [["名称", "地址", "x", "y"], ["井名", "井深", "经度", "纬度"], ["甲", 12, 114.3, 30.5]]
    path = as_csv(tmp_path / "a.csv", rows)
    load(path, "--option", "header_rows=2")
    assert column(entities, "井深") == [12]
    for value, cause in (("9", "nothing in the rows"), ("二", "a range such as")):
        with pytest.raises(CommandError, match=cause):
            load(path, "--option", f"header_rows={value}", name="other")


def test_totals_and_remarks_are_no_entities(load, entities, tmp_path):
    rows = [
        ["实体编码", "名称", "经度", "纬度", "面积"],
        ["一、东湖镇"],
        [101, "甲", 114.3, 30.5, 10],
        [102, "Total", 114.4, 30.5, 20, "页边的批注"],
        ["合  计", None, 228.7, 61, 30],
        ["填表人：张三", None, None, None, "审核人：李四"],
    ]
    dataset = load(made.workbook(tmp_path / "a.xlsx", rows, ["A2:E2"]))
    assert column(entities, "实体编码") == [101, 102] and column(entities, "面积") == [10, 20]
    assert column(entities, "column6") == [None, "页边的批注"]
    assert report(dataset).count("not data") == 3


@pytest.mark.parametrize("write", [made.workbook, xls])
@pytest.mark.parametrize(
    ("number_format", "values", "shown"),
    [
        ("0000", [101, 1101], ["0101", "1101"]),
        ('"G"000\\-00', [1234, 1234567], ["G012-34", "G12345-67"]),
        ("000000_);[Red]\\(000000\\)", [12, 0], ["000012", "000000"]),
        ("#,##0.00", [1234.567, 2], [1234.567, 2]),
        ('0"层"', [6, 12], [6, 12]),
        ("0%", [0.35, 1], [0.35, 1]),
    ],
)
def test_number_formats(load, entities, tmp_path, write, number_format, values, shown):
    rows = [["经度", "纬度", "值"], *([114.3, 30.5, value] for value in values)]
    path = tmp_path / ("a.xls" if write is xls else "a.xlsx")
    load(write(path, rows, formats={"C2": number_format, "C3": number_format}))
    assert column(entities, "值") == shown


@pytest.fixture
def read(load, found, tmp_path):
    """A column's values and type, and the dataset, from a sheet of these cells."""
    names = map(str, range(100))

    def run(heading, cells, *flags, suffix=".xlsx", **more):
        name, rows = next(names), [["经度", "纬度", "行", heading]]
        rows += [[114.3, 30.5, at, cell] for at, cell in enumerate(cells)]
        path = tmp_path / f"{name}{suffix}"
        if suffix == ".csv":
            made.csv(path, "\n".join(",".join(f'"{cell}"' for cell in row) for row in rows))
        else:
            made.workbook(path, rows, **more)
        dataset = load(path, *flags, name=f"n{name}")
        rows = sorted(found(layer=f"n{name}").values(), key=lambda each: each["行"])
        run.rows = rows
        return [each[heading] for each in rows], dict(dataset.details["fields"])[heading], dataset

    return run


@pytest.mark.parametrize("suffix", [".xlsx", ".csv"])
@pytest.mark.parametrize("mark", ["无", "n/a", "—", "不详", "#DIV/0!", "NULL"])
def test_a_word_for_none_among_numbers_is_a_blank(read, suffix, mark):
    values, kind, dataset = read("层数", [6, mark, 12], suffix=suffix)
    assert (values, kind) == ([6, None, 12], "int64")
    assert warned(dataset, mark, "text_fields=层数") and mark in report(dataset)


def test_among_words_it_is_a_word(read):
    assert read("电梯", ["有", "无"])[:2] == (["有", "无"], "text")
    assert read("电梯", ["无", "无"])[:2] == (["无", "无"], "text")
    assert read("层数", [6, "无"], "--option", "text_fields=层数")[:2] == (["6", "无"], "text")
    with pytest.raises(CommandError, match="no column '楼层' for text_fields"):
        read("层数", [6], "--option", "text_fields=楼层")


@pytest.mark.parametrize("suffix", [".xlsx", ".csv"])
def test_day_numbers_among_dates(read, suffix):
    cells = [date(2019, 3, 4), 43831, "2021年5月6日", 20220708, "无"]
    values, kind, dataset = read("竣工", cells, suffix=suffix)
    assert (values, kind) == (
        ["2019-03-04", "2020-01-01", "2021-05-06", "2022-07-08", None],
        "date",
    )
    assert warned(dataset, "day numbers", "text_fields=竣工")
    timed = read("巡查", [datetime(2019, 3, 4, 8), 43831.75], suffix=suffix)
    assert timed[:2] == (["2019-03-04 08:00:00", "2020-01-01 18:00:00"], "dateTime")


def test_day_numbers_alone_need_a_heading_that_says_so(read):
    assert read("建成日期", [43831, 31209])[0] == ["2020-01-01", "1985-06-11"]
    assert read("面积", [43831, 31209])[0] == [43831, 31209]
    assert read("运行时间", [43831, 86400])[0] == [43831, 86400]


def test_day_numbers_of_a_workbook_that_counts_from_1904(load, entities, tmp_path):
    book = openpyxl.Workbook()
    book.epoch = CALENDAR_MAC_1904
    for row in (["经度", "纬度", "日期"], [114.3, 30.5, 42369], [114.4, 30.5, date(2020, 1, 1)]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    load(tmp_path / "a.xlsx")
    assert column(entities, "日期") == ["2020-01-01"] * 2


def test_a_year_and_a_month(read):
    months = ["2019-10-01", "2019-11-01", "2019-01-01"]
    assert read("产生时间", ["2019.10", "2019.11", "2019.1"], suffix=".csv")[0] == months
    assert [each["bornTime"][:10] for each in read.rows] == months
    shown = read("建成年月", [2019.1, 2019.3], formats={"D2": "0.00"})
    assert shown[0] == ["2019-10-01", "2019-03-01"] and not warned(shown[2], "January")
    lost = read("建成年月", [2019.1, 2019.03])
    assert lost[0] == ["2019-10-01", "2019-03-01"] and warned(lost[2], "January or October")
    assert read("建成年月", [2019.1, 2019.3])[0] == ["2019-01-01", "2019-03-01"]
    assert read("海拔", ["2019.10", "2019.11"], suffix=".csv")[0] == [2019.1, 2019.11]


@pytest.mark.parametrize("suffix", [".xlsx", ".csv"])
@pytest.mark.parametrize(
    "point", [("114,297", "30,547"), ("114,2970", "30,547"), ("114，297", "30.547")]
)
def test_coordinates_with_a_decimal_comma(load, entities, tmp_path, suffix, point):
    path, rows = tmp_path / f"a{suffix}", [["经度", "纬度"], point]
    if suffix == ".csv":
        made.csv(path, '经度,纬度\n"{}","{}"'.format(*point))
    else:
        made.workbook(path, rows)
    load(path)
    [entity] = entities()
    assert (entity["shape"].x, entity["shape"].y, entity["经度"]) == (114.297, 30.547, 114.297)


def test_commas_in_other_columns(read, load, found, tmp_path):
    values, _kind, dataset = read("面积", ["1,234", "12,500"])
    assert values == [1234, 12500] and warned(dataset, "decimal_mark=comma")
    assert read("面积", ["1,234", "12,5"], "--option", "decimal_mark=comma")[0] == [1.234, 12.5]
    assert read("面积", ["1,234", "1,234,567.5"])[0] == [1234, 1234567.5]
    assert read("楼层", ["1,2", "3"])[0] == ["1,2", "3"]
    rows = [["东坐标", "北坐标"], ["528,500", "3,380,000"]]
    load(made.workbook(tmp_path / "plane.xlsx", rows), "--crs", "EPSG:4547", name="plane")
    assert [each["东坐标"] for each in found(layer="plane").values()] == [528_500]


def test_codes_stay_as_they_are_written(read):
    codes = ["12.1", "12.10", "+86", "1001-1-2", "1E5"]
    assert read("实体编码", codes, suffix=".csv")[0] == codes
    assert read("证号", ["'0101", "'420106"], suffix=".csv")[0] == ["0101", "420106"]
    assert warned(read("身份证", [420106199001011000])[2], "only the first 15")


def test_formulas_with_no_result_are_counted(read):
    values, _kind, dataset = read("面积", ["=1+1", 3])
    assert values == [None, 3] and warned(dataset, "1 formulas with no stored result")


def test_options_for_sheets_say_when_they_do_nothing(load, tmp_path):
    path = made.layer(tmp_path / "a.gpkg", {"a": [1]}, made.points(1))
    options = ("header_rows=2", "merged_cells=first", "decimal_mark=comma", "text_fields=a")
    dataset = load(path, *(flag for each in options for flag in ("--option", each)))
    assert all(warned(dataset, f"{each.partition('=')[0]} has no effect") for each in options)


def test_only_a_damaged_workbook_is_called_so(load, tmp_path):
    path = made.workbook(tmp_path / "a.xlsx", HEADED)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as new:
        for name in old.namelist():
            usual = b"http://schemas.openxmlformats.org/spreadsheetml/2006/main"
            new.writestr(
                name,
                old.read(name).replace(usual, b"http://purl.oclc.org/ooxml/spreadsheetml/main"),
            )
    locked = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + "EncryptedPackage".encode("utf-16-le")
    (tmp_path / "locked.xlsx").write_bytes(locked.ljust(4096, b"\0"))
    (tmp_path / "cut.xlsx").write_bytes(path.read_bytes()[:900])
    for name, cause in (("strict", "[Ss]ave it as"), ("locked", "password"), ("cut", "damaged")):
        with pytest.raises(
            CommandError, match=rf"{name}\.xlsx cannot be read: .*{cause}"
        ) as caught:
            load(tmp_path / f"{name}.xlsx")
        assert ("damaged" in str(caught.value)) == (name == "cut")


@pytest.mark.parametrize("later", ['"两行\n文字"', "好"])
def test_a_quotation_mark_that_is_never_closed(load, entities, tmp_path, later):
    rows = [
        '"甲",114.3,30.5,"5寸管',
        "乙,114.31,30.5,好",
        f"丙,114.32,30.5,{later}",
        "丁,114.33,30.5,",
    ]
    load(made.csv(tmp_path / "a.csv", "\n".join(["名称,经度,纬度,备注", *rows])))
    assert column(entities, "名称") == list("甲乙丙丁")
    assert column(entities, "备注") == ['"5寸管', "好", later.strip('"'), None]


def test_a_pasted_line_break(read):
    assert read("备注", ["甲_x000D_\n乙"])[0] == ["甲\r\n乙"]


def test_zeros_for_no_place(load, found, tmp_path):
    dataset = load(
        made.csv(tmp_path / "a.csv", "实体编码,经度,纬度\na,114.3,30.5\nb,0,0\nc,114.4,30.6")
    )
    assert dataset.extent == pytest.approx((114.3, 30.5, 114.4, 30.6))
    assert list(found()) == list("abc") and "0, 0" in report(dataset)


def test_a_hidden_sheet_is_named(load, tmp_path):
    book = openpyxl.load_workbook(made.workbook(tmp_path / "a.xlsx", HEADED, MERGED))
    old = book.copy_worksheet(book.active)
    old.title, old.sheet_state = "旧表", "hidden"
    book.save(tmp_path / "a.xlsx")
    assert warned(load(tmp_path / "a.xlsx"), "旧表 is a hidden sheet")


@pytest.mark.parametrize("second", [["name", "longitude", "latitude", "area"], ["甲", 1, 2, 3]])
def test_further_headings_below_the_header(load, entities, tmp_path, second):
    rows = [["名称", "经度", "纬度", "面积"], second, ["甲", 114.3, 30.5, 10]]
    dataset = load(made.workbook(tmp_path / "a.xlsx", rows))
    assert column(entities, "面积") == [10] and "headings, not data" in report(dataset)


def test_text_that_only_looks_like_numbers(read):
    assert read("电话", ["+8613900139000"], suffix=".csv")[0] == ["+8613900139000"]
    assert read("标识", ["12e3", "45e6"], suffix=".csv")[0] == ["12e3", "45e6"]
    assert read("浓度", ["1e3", "1.5E-05", "+2"], suffix=".csv")[0] == [1000, 1.5e-5, 2]
    assert read("通行时间(秒)", [36000, 40000])[0] == [36000, 40000]
    assert warned(read("版本", ["1.10", "1.2"])[2], "text_fields=版本")


def test_day_numbers_among_other_words_for_dates(read):
    values, _kind, dataset = read("登记日期", [43831, 1998, "上世纪"])
    assert values == ["2020-01-01", "1998", "上世纪"] and warned(dataset, "1 numbers are read")
    assert read("登记日期", [43831, "上世纪"], "--option", "text_fields=登记日期")[0][0] == "43831"
    assert read("登记日期", [43831, 0, "2020年3月5日"])[0] == ["2020-01-01", None, "2020-03-05"]


def test_a_list_beside_coordinates_with_decimal_commas_is_warned_of(load, tmp_path):
    path = made.csv(tmp_path / "a.csv", '经度,纬度,楼栋\n"114,29","30,54","1,2"')
    dataset = load(path)
    assert warned(dataset, "text_fields=楼栋") and not warned(dataset, "In 经度")


def test_units_below_a_heading_and_a_districts_subtotal(load, entities, tmp_path):
    rows = [
        ["名称", "坐标", None, "面积", None, "高度", "点名"],
        [None, "经度", "纬度", "亩", "公顷", "m", None],
        ["甲", 114.3, 30.5, 15, 1, 9, "1.10"],
        ["武昌区小计", None, None, "15亩"],
    ]
    dataset = load(made.workbook(tmp_path / "a.xlsx", rows, ["A1:A2", "B1:C1", "D1:E1", "G1:G2"]))
    [entity] = entities()
    assert [entity[name] for name in ("面积(亩)", "面积(公顷)", "点名")] == [15, 1, "1.10"]
    assert dataset.details["height_field"] == "高度(m)"


def test_semicolons_with_points_in_the_coordinates(load, found, tmp_path):
    load(made.csv(tmp_path / "a.csv", "lon;lat;pop;area\n114.297;30.5;12,345;12,5"))
    [entity] = found().values()
    assert (entity["pop"], entity["area"]) == (12345, 12.5)
    lines = "lon;lat;area\n114,297;30,5;1.234\n114,3;30,5;12,5"
    assert warned(load(made.csv(tmp_path / "b.csv", lines), name="comma"), "In area")
    assert sorted(each["area"] for each in found(layer="comma").values()) == [12.5, 1234]


def test_times_on_a_clock_of_twelve_hours(read):
    cells = ["2020/1/5 下午3:00", "2020/1/5 上午12:10:05", "2020-01-05 12:30 PM", "2020/1/5 8:05"]
    times = [each[11:] for each in read("巡查", cells, suffix=".csv")[0]]
    assert times == ["15:00:00", "00:10:05", "12:30:00", "08:05:00"]
    assert read("建成日期", ["2019.10", 1998], suffix=".csv")[0] == ["2019.10", "1998"]
