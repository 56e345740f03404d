"""Synthetic tables, written byte by byte where no library writes them as messily as users do."""

import struct
import subprocess

import openpyxl
import pyarrow as pa
import pyogrio
import shapely
from pyproj import CRS

from tests.support.needs import program

STRIP, FAN, OUTER, INNER, FIRST, RING, TRIANGLES = range(7)


def points(count):
    return [shapely.Point(114.3 + at / 1000, 30.5) for at in range(count)]


def dbf(path, fields, rows, deleted=(), language=0):
    """`fields` are (name, kind, width, decimals) and cells are bytes, which are cut to fit."""
    size = 1 + sum(field[2] for field in fields)
    head = struct.pack(
        "<4BIHH17xB2x", 3, 124, 1, 1, len(rows), 33 + 32 * len(fields), size, language
    )
    described = (
        struct.pack("<10sxc4xBB14x", name, kind.encode(), *rest) for name, kind, *rest in fields
    )
    records = [
        (b"*" if at in deleted else b" ")
        + b"".join(
            (cell.rjust if kind in "NF" else cell.ljust)(width)[:width]
            for cell, (_name, kind, width, _decimals) in zip(row, fields, strict=True)
        )
        for at, row in enumerate(rows)
    ]
    path.write_bytes(b"".join([head, *described, b"\r", *records, b"\x1a"]))


def shapefile(path, fields, rows, shapes=None, cpg="", **more):
    shapes = points(len(rows)) if shapes is None else shapes
    layer(path, {}, shapes, shapes[0].geom_type + " Z" * shapes[0].has_z)
    dbf(path.with_suffix(".dbf"), fields, rows, **more)
    path.with_suffix(".cpg").unlink(missing_ok=True)
    if cpg:
        path.with_suffix(".cpg").write_text(cpg)
    return path


def layer(path, columns, shapes, kind="Unknown", crs="EPSG:4490", aliases=None, **options):
    """Shapes may be WKB already."""
    wkb = [
        each if isinstance(each, bytes) else shapely.to_wkb(each, flavor="iso") for each in shapes
    ]
    table = pa.table({**columns, "shape": pa.array(wkb, pa.binary())})
    named = {name: {"GDAL:OGR:alternative_name": alias} for name, alias in (aliases or {}).items()}
    table = table.cast(pa.schema([f.with_metadata(named.get(f.name, {})) for f in table.schema]))
    pyogrio.write_arrow(table, path, geometry_name="shape", geometry_type=kind, crs=crs, **options)
    return path


def converted(source, target, *flags):
    """By Debian's GDAL, which is not the one that reads it."""
    driver = ["-f", "OpenFileGDB"] if target.suffix == ".gdb" else []
    subprocess.run([program("ogr2ogr"), "-q", *driver, *flags, target, source], check=True)
    return target


def multipatch(path, parts):
    """One shape in EPSG:4547, of (part type, corners) around (528000, 3380000)."""
    corners = [(528_000 + x, 3_380_000 + y, z) for _kind, ring in parts for x, y, z in ring]
    x, y, z = zip(*corners, strict=True)
    starts = [sum(len(ring) for _kind, ring in parts[:at]) for at in range(len(parts))]
    box = min(x), min(y), max(x), max(y)
    record = struct.pack(
        f"<i4d2i{2 * len(parts)}i{3 * len(corners) + 2}d",
        *(31, *box, len(parts), len(corners), *starts, *(kind for kind, _ring in parts)),
        *(value for corner in corners for value in corner[:2]),
        *(min(z), max(z), *z),
    )

    def header(size):
        return struct.pack(">i20xi", 9994, size // 2) + struct.pack(
            "<2i8d", 1000, 31, *box, min(z), max(z), 0, 0
        )

    words = len(record) // 2
    path.write_bytes(header(108 + len(record)) + struct.pack(">2i", 1, words) + record)
    path.with_suffix(".shx").write_bytes(header(108) + struct.pack(">2i", 50, words))
    path.with_suffix(".prj").write_text(CRS(4547).to_wkt("WKT1_ESRI"))
    dbf(path.with_suffix(".dbf"), [(b"NAME", "C", 8, 0)], [[b"house"]])
    return path


def workbook(path, rows, merged=(), formats=None):
    """`formats` are by cell, such as {"D2": "0000"}."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    for cell, number_format in (formats or {}).items():
        book.active[cell].number_format = number_format
    book.save(path)
    return path


def csv(path, text, encoding="gbk"):
    path.write_bytes(text.encode(encoding))
    return path


def warned(dataset, *words):
    return any(all(word in warning for word in words) for warning in dataset.facts.warnings)


def report(dataset):
    return (dataset.folder / "import-report.csv").read_text(encoding="utf-8-sig")
