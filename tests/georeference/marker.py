"""A synthetic marker at Chengdu as each kind of data, and where PROJ says that it belongs."""

import io
import json
import math
from pathlib import Path

import laspy
import numpy as np
import pyogrio.raw
import shapely
from pyproj import CRS, Transformer

from tests.support.built_tiles import checked_contents, degrees
from tests.support.needs import lacking
from tests.support.rasters import pixels, write_raster

XIAN80, NATIONAL = "EPSG:2380", "EPSG:4544"
"""Both are 3° Gauss-Kruger about 105° E."""
EAST, NORTH, GROUND, TALL = 411_000.0, 3_394_000.0, 500.0, 30.0
SIDE, HALF = 400, 10
SHIFT = "-123.4567,56.7891,31.2468,1.3579,-2.4681,3.1415,4.8642"
SECRETS = [number.lstrip("-")[:6] for number in SHIFT.split(",")]
_FROM_XIAN80 = (
    "+step +inv +proj=tmerc +lon_0=105 +x_0=500000 +ellps=IAU76 "
    "+step +proj=cart +ellps=IAU76 "
    "+step +proj=helmert +x=-123.4567 +y=56.7891 +z=31.2468 +rx=1.3579 +ry=-2.4681 +rz=3.1415 "
    "+s=4.8642 +convention=position_vector "
    "+step +inv +proj=cart +ellps=GRS80"
)


def truly(x=EAST, y=NORTH, crs="EPSG:4490"):
    """Xi'an 80 coordinates in a system of CGCS2000."""
    return moved(*Transformer.from_pipeline(f"+proj=pipeline {_FROM_XIAN80}").transform(x, y), crs)


def moved(longitude, latitude, crs):
    return Transformer.from_crs("EPSG:4490", crs, always_xy=True).transform(longitude, latitude)


def geoid_at(longitude, latitude):
    """By PROJ, from the whole grid that Debian has."""
    grid = Path("/usr/share/proj/egm96_15.gtx")
    if not grid.exists():
        lacking("Debian's proj-data is not installed")
    lift = Transformer.from_pipeline(f"+proj=vgridshift +grids={grid} +multiplier=1")
    return lift.transform(longitude, latitude, np.zeros_like(longitude))[2]


def metres_between(one, other):
    return math.dist(moved(*one[:2], NATIONAL), moved(*other[:2], NATIONAL))


def _marked(background, value, dtype):
    cells = np.full((len(background), SIDE, SIDE), np.reshape(background, (-1, 1, 1)), dtype)
    middle = slice(SIDE // 2 - HALF, SIDE // 2 + HALF)
    cells[:, middle, middle] = np.reshape(value, (-1, 1, 1))
    return cells


def imagery(path, crs=XIAN80, east=EAST, north=NORTH):
    """Green, with a red square of 20 m in the middle."""
    cells = _marked((0, 120, 0), (255, 0, 0), "uint8")
    return write_raster(path, cells, crs, east - SIDE / 2, north + SIDE / 2, 1)


def dem(path, crs=XIAN80, east=EAST, north=NORTH, tall=TALL):
    cells = _marked([GROUND], GROUND + tall, "float32")
    return write_raster(path, cells, crs, east - SIDE / 2, north + SIDE / 2, 1)


def corners(east=EAST, north=NORTH):
    return np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * HALF + (east, north)


def entities(path, crs=XIAN80, east=EAST, north=NORTH, z=GROUND):
    ring = corners(east, north) if z is None else np.column_stack([corners(east, north), [z] * 4])
    path.parent.mkdir(parents=True, exist_ok=True)
    columns = [np.array(["M"], object), np.array([TALL])]
    kind = "Polygon" if z is None else "Polygon Z"
    shapes = shapely.to_wkb([shapely.Polygon(ring)])
    pyogrio.raw.write(path, shapes, columns, ["entityID", "height"], crs=crs, geometry_type=kind)
    return path


def cloud_points(east=EAST, north=NORTH, step=1):
    x, y = np.meshgrid(*[np.arange(-HALF, HALF + step / 2, step)] * 2)
    return east + x.ravel(), north + y.ravel(), np.full(x.size, GROUND)


def points(path, crs=XIAN80, xyz=None, wkt=""):
    x, y, z = xyz or cloud_points()
    header = laspy.LasHeader(point_format=6 if wkt else 3, version="1.4" if wkt else "1.2")
    header.scales, header.offsets = np.full(3, 0.001), np.round([x[0], y[0], z[0]])
    if wkt:
        header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(wkt))
    elif crs:
        header.add_crs(CRS(crs))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z, cloud.intensity = x, y, z, np.arange(len(x)) % 60_000
    path.parent.mkdir(parents=True, exist_ok=True)
    cloud.write(path)
    return path


def mesh(folder, crs=XIAN80, east=EAST, north=NORTH, name="model"):
    """A pyramid. Without `crs` it has no metadata.xml."""
    folder.mkdir(parents=True, exist_ok=True)
    vertices = [*(f"v {x} {y} 0" for x, y in corners(0, 0)), f"v 0 0 {TALL}"]
    faces = [f"f {at + 1} {(at + 1) % 4 + 1} 5" for at in range(4)]
    (folder / f"{name}.obj").write_text("\n".join([*vertices, *faces, ""]))
    if crs:
        origin = f"<SRSOrigin>{east},{north},{GROUND}</SRSOrigin>"
        (folder / "metadata.xml").write_text(f"<Model><SRS>{crs}</SRS>{origin}</Model>")
    return folder


def with_towgs84(crs=XIAN80):
    text = CRS(crs).to_wkt("WKT1_GDAL")
    return text.replace('AUTHORITY["EPSG","6610"]', f'TOWGS84[{SHIFT}],AUTHORITY["EPSG","6610"]')


def centre_of(weights):
    """The column and row of the middle of what is marked."""
    assert weights.sum() > 0, "the marker is not in the picture"
    rows, columns = np.indices(weights.shape) + 0.5
    return np.array([(axis * weights).sum() / weights.sum() for axis in (columns, rows)])


def redness(content):
    picture = pixels(content).astype(float)
    return picture[..., 0] * (picture[..., 3] if picture.shape[2] > 3 else 1)


def drawn_at(get, layer="test", crs=NATIONAL, around=None, weigh=redness, reach=200, **query):
    """Where a WMS map of 400 pixels shows the marker."""
    x, y = around or truly(crs=crs)
    box = ",".join(map(str, (x - reach, y - reach, x + reach, y + reach)))
    size = {"width": 400, "height": 400, "format": "image/png", "transparent": "true"}
    asked = {"service": "WMS", "version": "1.1.1", "request": "GetMap", "layers": layer}
    reply = get(**asked, **size, srs=crs, bbox=box, **query)
    assert reply.status_code == 200, reply.content
    column, row = (centre_of(weigh(reply.content)) / 200 - 1) * reach
    return x + column, y - row


def built(layer):
    """Longitudes, latitudes and heights of the vertices of a layer's 3D tiles."""
    return vertices_in(layer.dataset.product_folder("WSTS") / "tiles")


def vertices_in(folder):
    contents = checked_contents(folder)
    return degrees(np.concatenate([glb.ecef(each) for glb in contents for each in glb.primitives]))


def entity_ring(get, layer="test", **query):
    reply = get(service="WGES", request="GetEntity", layer=layer, entityGeometry="true", **query)
    assert reply.status_code == 200, reply.content
    (found,) = json.load(io.BytesIO(reply.content))["data"]["entityInfo"]
    shape = shapely.geometry.shape(found["entityGeometry"])
    return shapely.get_coordinates(shape, include_z=True)[:4]


def farthest(points, wanted):
    """How far the worst of the wanted points lies from the nearest of the points."""
    apart = np.asarray(points)[None] - np.asarray(wanted)[:, None]
    return np.linalg.norm(apart, axis=2).min(axis=1).max()


def projected(points):
    """Degrees and heights as metres."""
    return np.column_stack([*moved(points[:, 0], points[:, 1], NATIONAL), points[:, 2]])
