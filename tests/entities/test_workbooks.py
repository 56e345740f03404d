"""Whatever is called .xls gives what the same workbook gives as .xlsx."""

from datetime import datetime

import numpy as np
import openpyxl
import pyogrio.raw
import pytest
import shapely
import xlwt
from django.core.management import CommandError

ROWS = [
    ["武汉市水井一览表"],
    [],
    ["实体编码", "名称", "经度", "纬度", "深度", "建成", "巡查", "在用"],
    [420102001, "东井", 114.3, 30.5, 12, datetime(2019, 3, 4), datetime(2023, 12, 1, 8, 30), True],
    ["007", None, 114.4, 30.6, 8, datetime(2020, 1, 2), datetime(2023, 12, 2, 9, 0), False],
]
EXPECTED = {
    "420102001": {"entityName": "东井", "深度": 12, "建成": "2019-03-04", "在用": True},
    "007": {"entityName": "", "经度": 114.4, "巡查": "2023-12-02 09:00:00", "在用": False},
}


def xlsx(path, date_format=None):
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    for row in (4, 5) if date_format else ():
        book.active.cell(row, 6)._style.numFmtId = date_format
    book.save(path)


def xls(path, from_1904=False):
    book = xlwt.Workbook()
    book.dates_1904 = from_1904
    sheet, dated = book.add_sheet("水井"), xlwt.easyxf(num_format_str='yyyy"年"m"月"d"日"')
    book.add_sheet("Sheet2")
    for row, cells in enumerate(ROWS):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell, *[dated] * isinstance(cell, datetime))
    book.save(str(path))


def shown(cell):
    return str(cell).removesuffix(" 00:00:00")


def lines(row_form, cell_form):
    cells = (("" if cell is None else cell for cell in row) for row in ROWS)
    return "".join(row_form.format("".join(map(cell_form, row))) for row in cells)


def html(path):
    rows = lines("<tr>{}", lambda cell: f"<td>{shown(cell)}</td>").replace(
        "<td>", "<td colspan=8>", 1
    )
    path.write_bytes(f"<html><body><table>{rows}</table>".encode("gbk"))


def xml(path):
    def cell(value):
        kinds = {bool: "Boolean", str: "String", datetime: "DateTime"}
        kind = kinds.get(type(value), "Number")
        text = value.isoformat() if kind == "DateTime" else +value if kind == "Boolean" else value
        index = ' ss:Index="3"' * (value == 114.4)
        return f'<Cell{index}><Data ss:Type="{kind}">{text}</Data></Cell>' * (value != "")

    table = f"<Table>{lines('<Row>{}</Row>', cell)}</Table>"
    path.write_text(f'<Workbook><Worksheet ss:Name="水井">{table}</Worksheet></Workbook>')


def text(path):
    path.write_text(lines("{}\r\n", lambda cell: f"{shown(cell)}\t"), "utf-16")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        *(("井.XLS", write) for write in (xls, xlsx, html, xml, text)),
        ("井.xls", lambda path: xls(path, from_1904=True)),
        ("井.xlsx", xls),
        ("井.xlsx", lambda path: xlsx(path, date_format=31)),
    ],
)
def test_every_form_of_a_workbook(load, found, tmp_path, name, write):
    write(tmp_path / name)
    dataset = load(tmp_path / name)
    read = found()
    assert {code: {key: read[code][key] for key in EXPECTED[code]} for code in read} == EXPECTED
    assert read["007"]["classID"] == "井"
    xlsx(tmp_path / "same.xlsx")
    assert dataset.details["fields"] == load(tmp_path / "same.xlsx", name="b").details["fields"]


def test_unusable_workbooks_name_the_cause(load, tmp_path):
    xls(path := tmp_path / "a.xls")
    causes = {
        path.read_bytes()[:2000]: "Open it in Excel or WPS",
        b"<html><frameset><frame src='a.files/sheet001.htm'>": "save as .xlsx",
        b"MIME-Version: 1.0\r\n": "save as .xlsx",
        b"<table><tr><td>x<td>y<tr><td>114<td>3": "damaged",
    }
    for content, cause in causes.items():
        path.write_bytes(content)
        with pytest.raises(CommandError, match=cause):
            load(path)


def test_the_compressed_tables_of_a_filegdb_are_named(load, count, tmp_path):
    folder, points = tmp_path / "a.gdb", np.array([shapely.Point(114, 30).wkb], object)
    options = {"driver": "OpenFileGDB", "geometry_type": "Point", "crs": "EPSG:4490"}
    for layer in ("one", "two"):
        pyogrio.raw.write(folder, points, [], [], layer=layer, **options)

    def compress():
        table = max(folder.glob("*.gdbtable"))
        table.with_suffix(".gdbtablx").unlink()
        table.rename(f"{table}.cdf")

    compress()
    assert "1 of its tables cannot be read" in load(folder).facts.warnings[0]
    assert count() == 1
    compress()
    with pytest.raises(CommandError, match="Uncompress File Geodatabase Data"):
        load(folder, name="b")
