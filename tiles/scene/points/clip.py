"""Write the points inside an area as LAZ, with their own coordinates and every attribute.

Where the shift to CGCS2000 is confidential, the coordinates are those of CGCS2000 instead.
"""

import copy
from pathlib import Path, PurePosixPath

import numpy as np
import shapely
from django.utils.translation import gettext as _
from numpy.typing import NDArray
from shapely.geometry.base import BaseGeometry

from catalog import storage
from catalog.kinds import Extraction
from catalog.progress import Progress
from realscene_core import antimeridian
from realscene_core import crs as systems
from realscene_core.crs import Bounds, Floats
from realscene_core.geometry import reproject
from tiles.scene.points import clouds, restating
from tiles.scene.points.clouds import Cloud

# An edge that is straight in degrees bends in a projection: by under a millimetre in this length.
_EDGE_DEGREES = 0.001
_MARGIN_DEGREES = 1e-4


def clip_clouds(
    files: list[Cloud], area: BaseGeometry | None, folder: Path, progress: Progress
) -> Extraction:
    result = Extraction(info={"pointCount": 0})
    names: set[str] = set()
    for number, cloud in enumerate(files):
        box = Bounds(*np.add(cloud.extent, np.multiply([-1, -1, 1, 1], _MARGIN_DEGREES)))
        reach = antimeridian.shape_of(box)
        if area is not None and not area.intersects(reach):
            continue
        name = PurePosixPath(cloud.name).with_suffix(".laz")
        while str(name).lower() in names:
            name = name.with_stem(f"{name.stem}_")
        names.add(str(name).lower())
        part = None if area is None or area.covers(reach) else antimeridian.part_in(area, box)
        if part is None and _is_ready(cloud, progress.part(*[number / len(files)] * 2)):
            result.stored[str(name)], count = storage.resolve(cloud.file), cloud.count
        else:
            step = progress.part(number / len(files), (number + 1) / len(files))
            count = _write(cloud, part, folder / name, step)
            result.files += [folder / name] if count else []
        if count and (restating.is_needed(cloud) or not cloud.states_crs):
            result.files.append(_write_prj(cloud, folder / name.with_suffix(".prj")))
        result.info["pointCount"] += count
    return result


def _is_ready(cloud: Cloud, progress: Progress) -> bool:
    """Whether the file can go out as it is."""
    if not cloud.format.startswith("LAZ") or restating.is_needed(cloud):
        return False
    if cloud.withheld is None:
        for _chunk in clouds.shown(cloud):
            progress.advance(0, _("Reading %s") % cloud.name)
    return not cloud.withheld


def _write(cloud: Cloud, area: BaseGeometry | None, path: Path, progress: Progress) -> int:
    """Returns the number of points written, and leaves no file for none."""
    import laspy

    if area is not None:
        area = reproject(shapely.segmentize(area, _EDGE_DEGREES), systems.CGCS2000, cloud.system)
        area = shapely.transform(area, lambda x, y: (_near(cloud, x), y), interleaved=False)
        shapely.prepare(area)
    with clouds.open_las(storage.resolve(cloud.file)) as reader:
        header = copy.deepcopy(reader.header)
    # A COPC index describes the order of the whole file, which a part no longer has.
    header.vlrs = [record for record in header.vlrs if record.user_id != "copc"]
    extended = [record for record in header.evlrs or () if record.user_id != "copc"]
    # laspy cannot write 1.0, which 1.2 includes.
    if header.version.minor < 2:
        header.version = laspy.header.Version(1, 2)
    if restating.is_needed(cloud):
        restating.restate(header, cloud)
        header.evlrs, extended = None, restating.without_system(extended)
    path.parent.mkdir(parents=True, exist_ok=True)
    seen = written = 0
    # Text in the header is meant to be ASCII. GBK there is passed on as it is.
    with laspy.open(path, "w", header=header, do_compress=True, encoding_errors="ignore") as writer:
        for chunk in clouds.shown(cloud):
            points = restating.moved(chunk, cloud, header)
            points = (
                points if area is None else points[_inside(area, _near(cloud, chunk.x), chunk.y)]
            )
            writer.write_points(points)
            seen, written = seen + len(chunk.x), written + len(points)
            progress.advance(seen / cloud.count, _("Reading %s") % cloud.name)
        if extended:
            writer.write_evlrs(laspy.vlrs.vlrlist.VLRList(extended))
    if not written:
        path.unlink()
    return written


def _near(cloud: Cloud, x: Floats) -> Floats:
    """Without a leap at 180° in the cloud."""
    turn = antimeridian.period(systems.base_crs(cloud.system))
    return antimeridian.nearest(x, Bounds(*cloud.bounds).centre[0], turn) if turn else x


def _inside(area: BaseGeometry, x: Floats, y: Floats) -> NDArray[np.bool_]:
    west, south, east, north = area.bounds
    inside = (x >= west) & (x <= east) & (y >= south) & (y <= north)
    inside[inside] = shapely.intersects_xy(area, x[inside], y[inside])
    return inside


def _write_prj(cloud: Cloud, path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(systems.definition(restating.crs_of(cloud)).to_wkt(), encoding="utf-8")
    return path
