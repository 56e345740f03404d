"""Small synthetic deliveries near Wuhan, in EPSG:4547."""

import io
import os
import zipfile

import numpy as np
import pyogrio.raw
import shapely
from PIL import Image

from tests.support.clouds import write_cloud
from tests.support.rasters import solid, write_raster
from tests.support.terrain import hills
from tests.support.wuhan import RED
from tests.tiles.scene import made

WEST, NORTH, SIDE = 520_000, 3_385_000, 600
METADATA = "<ModelMetadata><SRS>EPSG:4547</SRS><SRSOrigin>{},{},20</SRSOrigin></ModelMetadata>"


def picture(path, column=0, row=0, colour=RED, **profile):
    """A sheet of 600 m, so many sheets east and south of the first."""
    return write_raster(path, solid(colour), **_place(column, row), **profile)


def heights(path, column=0, row=0, values=None, **profile):
    values = hills(60, 60) if values is None else values
    return write_raster(path, values, size=SIDE / len(values), **_place(column, row), **profile)


def _place(column, row):
    return {"west": WEST + column * SIDE, "north": NORTH - row * SIDE}


def sheet_box(column=0, row=0):
    west, north = _place(column, row).values()
    return shapely.box(west, north - SIDE, west + SIDE, north)


def table(path, shapes, layer=None, crs="EPSG:4547", **columns):
    """A Shapefile in GBK, or a layer of a GeoPackage or FileGDB."""
    path.parent.mkdir(parents=True, exist_ok=True)
    columns = columns or {"名称": [f"房{n}" for n in range(len(shapes))]}
    pyogrio.raw.write(
        path,
        shapely.to_wkb(shapes),
        [np.array(values, object) for values in columns.values()],
        list(columns),
        layer=layer,
        driver={".shp": "ESRI Shapefile", ".gpkg": "GPKG", ".gdb": "OpenFileGDB"}[path.suffix],
        geometry_type=shapes[0].geom_type,
        crs=crs,
        encoding="GBK" if path.suffix == ".shp" else None,
    )
    return path


def houses(path, column=0, row=0, **settings):
    centre = sheet_box(column, row).centroid
    shapes = [shapely.Point(centre.x + at, centre.y + at).buffer(20) for at in (-200, 0, 200)]
    return table(path, shapes, **settings)


def model(folder, name="模型", is_placed=True):
    """An OBJ with its material and texture."""
    texture = io.BytesIO()
    Image.new("RGB", (8, 8), RED).save(texture, "PNG")
    faces = "v 0 0 0\nv 90 0 0\nv 0 90 5\nvt 0 0\nvt 1 0\nvt 0 1\nusemtl a\nf 1/1 2/2 3/3\n"
    files = {
        f"{name}.obj": f"mtllib {name}.mtl\n{faces}".encode(),
        f"{name}.mtl": b"newmtl a\nmap_Kd -clamp on maps\\my roof.png\n",
        "maps/my roof.png": texture.getvalue(),
    }
    if is_placed:
        files["metadata.xml"] = METADATA.format(WEST + 100, NORTH - 300).encode()
    return made.write(folder, files)


def six_kinds(top):
    """Returns the number of files that are not data."""
    for column in range(2):
        name = f"H50G03600{column}"
        picture(top / f"正射影像/{name}/{name}DOM.tif", column)
        heights(top / f"高程/{name}DEM.tif", column)
    shapes = [sheet_box(0), sheet_box(1)]
    table(top / "正射影像/范围.shp", shapes, 图号=["H50G036000", "H50G036001"])
    model(top / "倾斜模型")
    write_cloud(top / "点云/航带一.laz", 300, west=WEST + 700)
    houses(top / "地理实体/房屋.shp")
    made.write(top / "白模", made.town())
    made.write(top, {"技术总结.docx": b"PK", "地形图/总图.dwg": b"AC1018"})
    return 7


def gbk_zip(folder, path):
    """As Chinese Windows packs a folder: GBK names, and no flag that says so."""

    class Member(zipfile.ZipInfo):
        def _encodeFilenameFlags(self):
            return self.filename.encode("gbk"), self.flag_bits

    with zipfile.ZipFile(path, "w") as archive:
        for name in files_in(folder):
            content = (folder / name).read_bytes()
            archive.writestr(Member(f"{folder.name}/{name}"), content, zipfile.ZIP_DEFLATED)
    return path


def with_gbk_names(folder):
    """As `unzip` leaves them."""
    for parent, folders, names in os.walk(folder, topdown=False):
        for name in folders + names:
            os.rename(f"{parent}/{name}", f"{parent}/{os.fsdecode(name.encode('gbk'))}")
    return folder


def files_in(folder):
    return sorted(
        each.relative_to(folder).as_posix() for each in folder.rglob("*") if each.is_file()
    )
