"""Points for a download in another system than their file's, which must not show its shift."""

from typing import Any

import numpy as np

from realscene_core import crs as systems
from realscene_core.crs import CGCS2000, Bounds
from tiles.scene.points.clouds import Chunk, Cloud

GEOCENTRIC = "EPSG:4479"
_SYSTEM_RECORDS = ("LASF_Projection", "liblas")


def crs_of(cloud: Cloud) -> str:
    """The system that its download is in."""
    if not cloud.outward:
        return cloud.crs
    return GEOCENTRIC if cloud.is_geocentric else cloud.outward


def is_needed(cloud: Cloud) -> bool:
    return cloud.states_shift or bool(cloud.outward)


def without_system(records: Any) -> list[Any]:
    return [
        record
        for record in records
        if record.user_id not in _SYSTEM_RECORDS
        and b"towgs84" not in bytes(record.record_data_bytes()).lower()
    ]


def restate(header: Any, cloud: Cloud) -> None:
    crs = crs_of(cloud)
    header.vlrs = without_system(header.vlrs)
    if crs.startswith("EPSG:") and crs != GEOCENTRIC:
        header.add_crs(systems.horizontal(systems.definition(crs)))
    if cloud.outward and not cloud.is_geocentric:
        centre = systems.transform(CGCS2000, crs, *Bounds(*cloud.extent).centre)
        step = 1e-8 if systems.is_geographic(crs) else 1e-3
        header.scales = np.array([step, step, header.scales[2] * cloud.height_unit])
        header.offsets = np.array([*np.round(centre), header.offsets[2] * cloud.height_unit])


def moved(chunk: Chunk, cloud: Cloud, header: Any) -> Any:
    """The chunk's records under a header that `restate` has changed. Heights become metres."""
    import laspy

    if not cloud.outward:
        return chunk.records
    points = laspy.ScaleAwarePointRecord(
        chunk.records.array.copy(), header.point_format, header.scales, header.offsets
    )
    if cloud.is_geocentric:
        degrees = systems.transform(chunk.crs, CGCS2000, chunk.x, chunk.y)
        points.x, points.y, points.z = systems.to_ecef(*degrees, chunk.z - cloud.height_offset).T
    else:
        points.x, points.y = systems.transform(chunk.crs, crs_of(cloud), chunk.x, chunk.y)
    return points
