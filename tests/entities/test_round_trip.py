"""Random tables in every format and encoding are imported, downloaded and imported again.

`TABLE_ROUNDS=20 TABLE_SEED=100 ./run test tests/entities/test_round_trip.py` tries more of them.
"""

import csv
import json
import os
import random
from datetime import UTC, date, datetime, timedelta
from xml.sax.saxutils import escape, quoteattr
from zoneinfo import ZoneInfo

import openpyxl
import pyarrow as pa
import pytest
import shapely
import xlwt

from catalog.kinds import Selection
from catalog.progress import Progress
from entities import store
from entities.models import EntityClass
from realscene_core.params import Params
from tests.entities import made

FIRST = int(os.environ.get("TABLE_SEED", 0))
SEEDS = range(FIRST, FIRST + int(os.environ.get("TABLE_ROUNDS", 1)))
SITE = ZoneInfo("Asia/Shanghai")
WORDS = [
    "黄鹤楼",
    "镕",
    "a,b;c",
    "=1+1",
    "-",
    "+86",
    "'=x",
    "O'Neil",
    '"引"',
    "无",
    "0101",
    "<&>",
    "长" * 90,
]
NAMES = [
    "值",
    "建筑物结构类型甲",
    "建筑物结构类型乙",
    "Area",
    "a_long_field_1",
    "a_long_field_2",
    "备 注",
]
MAKERS = {
    "text": lambda rng: rng.choice(WORDS),
    "small": lambda rng: rng.randint(-9999, 9999),
    "wide": lambda rng: rng.choice([1, -1]) * rng.randrange(2**53, 2 ** rng.choice([56, 63])),
    "double": lambda rng: rng.choice([0.1 + 0.2, 1.5e-20, -2.5, rng.uniform(-1e6, 1e6)]),
    "boolean": lambda rng: rng.random() < 0.5,
    "date": lambda rng: date(1901, 1, 2) + timedelta(rng.randrange(50_000)),
    "time": lambda rng: datetime(1995, 1, 1) + timedelta(seconds=rng.randrange(10**9) | 1),
    "list": lambda rng: [rng.randrange(9), {"名": rng.choice(WORDS)}],
}
TYPES = {"small": "int", "wide": "int", "time": "dateTime", "list": "jsonb"}
PLAIN = ("text", "small", "double", "boolean", "date", "time")


def random_shape(rng, form, has_z):
    x, y = round(rng.uniform(114, 114.5), 6), round(rng.uniform(30, 30.5), 6)
    one, other = (
        {
            "P": shapely.Point(left, y),
            "L": shapely.LineString([(left, y), (left + 0.001, y + 0.002)]),
            "A": shapely.box(left, y, left + 0.003, y + 0.003)
            - shapely.box(left + 0.001, y + 0.001, left + 0.002, y + 0.002),
        }[form]
        for left in (x, x + 0.01)
    )
    shape = one.union(other) if form != "P" and rng.random() < 0.3 else one
    return shapely.force_3d(shape, rng.randrange(1, 99) / 4) if has_z else shape


class Sample:
    """`rows` are by column, with the identity codes and classes among them."""

    def __init__(self, rng, kinds, is_uniform):
        names, count = rng.sample(NAMES, len(kinds) - 1), rng.randint(3, 12)
        self.kinds = dict(zip([*names, "z9"], rng.sample(kinds, len(kinds)), strict=True))
        starts = ["G", "-", "+", "=", "@", "0", "楼", "'-"]
        self.columns = {
            "entityID": ["甲0", *(f"{rng.choice(starts)}{at}" for at in range(1, count))],
            "classID": ["230101", *(rng.choice(["230101", "010200"]) for _ in range(1, count))],
        }
        self.columns["classID"][1] = "010200"
        for name, kind in self.kinds.items():
            cells = [MAKERS[kind](rng) if rng.random() < 0.8 else None for _ in range(count - 1)]
            self.columns[name] = ["文" if kind == "text" else MAKERS[kind](rng), *cells]
        forms, heights = (
            [rng.choice(each)] if is_uniform else each for each in ("PLA", [False, True])
        )
        self.shapes = [
            random_shape(rng, rng.choice(forms), rng.choice(heights)) for _ in range(count)
        ]

    @property
    def rows(self):
        return [
            dict(zip(self.columns, row, strict=True))
            for row in zip(*self.columns.values(), strict=True)
        ]

    def lose_a_shape(self):
        self.shapes[-1] = None
        return self

    def renamed(self, rename):
        names = {name: rename(name) for name in self.kinds}
        self.columns = {names.get(name, name): cells for name, cells in self.columns.items()}
        self.kinds = {names[name]: kind for name, kind in self.kinds.items()}

    def keep_excels_digits(self):
        for name in (name for name, kind in self.kinds.items() if kind == "double"):
            self.columns[name] = [v and float(f"{v:.15g}") for v in self.columns[name]]

    def cells(self):
        yield [*self.columns, "wkt"]
        for row, shape in zip(self.rows, self.shapes, strict=True):
            yield [*row.values(), shape and shape.wkt]


def to_database(suffix):
    def write(sample, folder, encoding):
        columns = dict(sample.columns)
        for name in (name for name, kind in sample.kinds.items() if kind == "time"):
            moments = [v and v.replace(tzinfo=SITE) for v in columns[name]]
            in_utc = pa.array([v and v.astimezone(UTC) for v in moments], pa.timestamp("s", "UTC"))
            columns[name] = in_utc
        if suffix == ".gpkg":
            return made.layer(folder / "a.gpkg", columns, sample.lose_a_shape().shapes)
        first = sample.shapes[0]
        kind = ["Point", "MultiLineString", "MultiPolygon"][shapely.get_dimensions(first)]
        options = {
            "driver": "OpenFileGDB",
            "layer_options": {"TARGET_ARCGIS_VERSION": "ARCGIS_PRO_3_2_OR_LATER"},
        }
        sample.renamed(lambda name: name.replace(" ", "_"))
        columns = dict(zip(sample.columns, columns.values(), strict=True))
        return made.layer(
            folder / "a.gdb", columns, sample.shapes, kind + " Z" * first.has_z, **options
        )

    return write


def to_shapefile(sample, folder, encoding):
    sample.renamed(lambda name: f"字{list(sample.kinds).index(name)}")
    layout = {
        "text": ("C", 254, 0),
        "small": ("N", 9, 0),
        "wide": ("N", 20, 0),
        "double": ("F", 24, 8),
    }
    layout |= {"boolean": ("L", 1, 0), "date": ("D", 8, 0)}
    for name in (name for name, kind in sample.kinds.items() if kind == "text"):
        cut = (
            v and v.encode(encoding)[:254].decode(encoding, "ignore") for v in sample.columns[name]
        )
        sample.columns[name] = list(cut)
    fields = [
        (name.encode(encoding), *layout[sample.kinds.get(name, "text")]) for name in sample.columns
    ]

    def cell(value):
        text = f"{value:%Y%m%d}" if isinstance(value, date) else "" if value is None else str(value)
        return text.encode(encoding)

    rows = [list(map(cell, row.values())) for row in sample.rows]
    path = folder / "a.shp"
    first = sample.shapes[0]
    kind = ["Point", "MultiLineString", "MultiPolygon"][shapely.get_dimensions(first)]
    made.layer(path, {}, sample.shapes, kind + " Z" * first.has_z)
    made.dbf(path.with_suffix(".dbf"), fields, rows)
    path.with_suffix(".cpg").unlink(missing_ok=True)
    return path


def to_geojson(sample, folder, encoding):
    features = [
        {
            "type": "Feature",
            "properties": row,
            "geometry": shape and shapely.geometry.mapping(shape),
        }
        for row, shape in zip(sample.rows, sample.lose_a_shape().shapes, strict=True)
    ]
    text = json.dumps(
        {"type": "FeatureCollection", "features": features}, default=str, ensure_ascii=False
    )
    return made.csv(folder / "a.geojson", text, encoding)


def to_cityjson(sample, folder, encoding):
    sample.shapes = [shapely.force_3d(each.centroid, 5) for each in sample.shapes]
    point = {"type": "MultiPoint", "lod": "1"}
    objects = {
        row.pop("entityID"): {
            "type": "Building",
            "attributes": row,
            "geometry": [point | {"boundaries": [at]}],
        }
        for at, row in enumerate(sample.rows)
    }
    document = {"type": "CityJSON", "version": "1.0", "CityObjects": objects}
    document["vertices"] = [each.coords[0] for each in sample.shapes]
    return made.csv(
        folder / "a.city.json", json.dumps(document, default=str, ensure_ascii=False), encoding
    )


def to_csv(sample, folder, encoding):
    with (folder / "a.csv").open("w", encoding=encoding, newline="") as stream:
        # As a spreadsheet's user would guard them.
        guarded = (
            ["'" + c if str(c)[:2] in ("'=", "'-") else c for c in row]
            for row in sample.lose_a_shape().cells()
        )
        csv.writer(stream, delimiter="\t" if encoding == "utf-16" else ",").writerows(guarded)
    return folder / "a.csv"


def to_xlsx(sample, folder, encoding):
    sample.keep_excels_digits()
    book = openpyxl.Workbook()
    for row in sample.lose_a_shape().cells():
        book.active.append(row)
    for cell in (cell for row in book.active for cell in row if cell.data_type == "f"):
        cell.data_type = "s"
    book.save(folder / "a.xlsx")
    return folder / "a.xlsx"


def to_xls(sample, folder, encoding):
    book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm")
    sheet = book.add_sheet("a")
    for row, cells in enumerate(sample.lose_a_shape().cells()):
        for at, cell in enumerate(cells):
            sheet.write(row, at, cell, *[dated] * isinstance(cell, date))
    book.save(str(folder / "a.xls"))
    return folder / "a.xls"


def to_kml(sample, folder, encoding):
    sample.shapes = [each.centroid for each in sample.shapes]
    marks = [
        "<Placemark><ExtendedData>"
        + "".join(
            f"<Data name={quoteattr(name)}><value>{escape(str(value))}</value></Data>"
            for name, value in row.items()
            if value is not None
        )
        + "</ExtendedData>"
        + f"<Point><coordinates>{shape.x},{shape.y}</coordinates></Point></Placemark>"
        for row, shape in zip(sample.rows, sample.shapes, strict=True)
    ]
    return made.csv(folder / "a.kml", f"<kml><Document>{''.join(marks)}</Document></kml>", encoding)


def to_gml(sample, folder, encoding):
    sample.renamed(lambda name: name.replace(" ", "_"))
    sample.shapes = [each.centroid for each in sample.shapes]
    members = [
        "<gml:featureMember><a>"
        + "".join(f"<{k}>{escape(str(v))}</{k}>" for k, v in row.items() if v is not None)
        + '<at><gml:Point srsName="EPSG:4490">'
        + f"<gml:pos>{shape.x} {shape.y}</gml:pos></gml:Point></at>"
        + "</a></gml:featureMember>"
        for row, shape in zip(sample.rows, sample.shapes, strict=True)
    ]
    return made.csv(
        folder / "a.gml", f"<FeatureCollection>{''.join(members)}</FeatureCollection>", encoding
    )


TEXT_ENCODINGS = ("utf-8", "utf-8-sig", "gbk", "utf-16")
SOURCES = {
    "gpkg": (to_database(".gpkg"), (*PLAIN, "wide"), ["utf-8"]),
    "gdb": (to_database(".gdb"), ("text", "small", "wide", "double", "date", "time"), ["utf-8"]),
    "shp": (to_shapefile, ("text", "small", "wide", "double", "boolean", "date"), ["utf-8", "gbk"]),
    "geojson": (to_geojson, (*PLAIN, "wide", "list"), TEXT_ENCODINGS),
    "cityjson": (to_cityjson, (*PLAIN, "wide", "list"), ["utf-8", "gbk"]),
    "csv": (to_csv, PLAIN, TEXT_ENCODINGS),
    "xlsx": (to_xlsx, PLAIN, ["utf-8"]),
    "xls": (to_xls, PLAIN, ["utf-8"]),
    "kml": (to_kml, PLAIN, ["utf-8", "gbk"]),
    "gml": (to_gml, PLAIN, ["utf-8", "gbk"]),
}


def stored(dataset):
    """Each entity's properties and shapes by code, and the classes."""
    records = store.entities(store.in_dataset(dataset.pk))
    parts = store.primitives(each.id for each in records)
    own = ("class_code", "name", "alias", "address", "born_at", "ended_at", "status", "updated_at")
    properties = {
        e.code: [*(getattr(e, name) for name in own), e.forms, e.attached, e.attributes]
        for e in records
    }
    shapes = {e.code: [shapely.from_wkb(p.geometry) for p in parts.get(e.id, ())] for e in records}
    classes = {
        c.code: (c.name, c.parent_code, c.fields)
        for c in EntityClass.objects.filter(dataset=dataset)
    }
    return properties, shapes, classes


def is_same(one, other, tolerance=2e-9):
    one, other = (
        shapely.get_coordinates(
            shapely.multipolygons(shapely.get_parts(s)).normalize() if s.area else s, include_z=True
        )
        for s in (one, other)
    )
    return one.shape == other.shape and one.ravel().tolist() == pytest.approx(
        other.ravel().tolist(), abs=tolerance, nan_ok=True
    )


def downloaded(dataset, file_format, folder, **members):
    selection = Selection(shapely.box(113, 29, 116, 32), Params({"format": file_format, **members}))
    dataset.data_kind.extract(dataset, selection, folder, Progress())
    return folder


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("source", "encoding"), [(name, each) for name, spec in SOURCES.items() for each in spec[2]]
)
def test_values_and_types_survive(load, tmp_path, seed, source, encoding):
    write, kinds, _encodings = SOURCES[source]
    sample = Sample(random.Random(f"{seed}{source}{encoding}"), kinds, source in ("shp", "gdb"))
    dataset = load(write(sample, tmp_path, encoding))
    properties, shapes, classes = stored(dataset)

    assert list(properties) == sample.columns["entityID"]
    for row, shape in zip(sample.rows, sample.shapes, strict=True):
        code, class_code = row.pop("entityID"), row.pop("classID")
        wanted = {k: str(v) if isinstance(v, date) else v for k, v in row.items() if v is not None}
        wanted |= {"cityObjectType": "Building"} if source == "cityjson" else {}
        assert (properties[code][0], properties[code][-1]) == (class_code, wanted)
        assert all(is_same(*pair) for pair in zip(shapes[code], filter(None, [shape]), strict=True))
    fields = dict(dataset.details["fields"])
    for name, kind in sample.kinds.items():
        assert fields[name].startswith(TYPES.get(kind, kind)), name

    for file_format in ("gpkg", "shp", "geojson", "cityjson"):
        again = load(downloaded(dataset, file_format, tmp_path / file_format), name=file_format)
        same_properties, same_shapes, same_classes = stored(again)
        assert (same_properties, same_classes) == (properties, classes), file_format
        for code, own in shapes.items():
            assert all(is_same(*pair) for pair in zip(own, same_shapes[code], strict=True))
            if file_format != "shp":
                assert [each.geom_type for each in own] == [
                    each.geom_type for each in same_shapes[code]
                ]
        assert not [each for each in again.facts.warnings if "states no coordinate" not in each]
