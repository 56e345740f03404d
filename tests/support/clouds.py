"""Synthetic point clouds."""

import laspy
import numpy as np
from pyproj import CRS

WEST, SOUTH = 528_000, 3_380_000


def write_cloud(path, count=2000, side=100, west=WEST, crs="EPSG:4547", records=(), **fields):
    """A slope that rises to the east."""
    header = laspy.LasHeader(point_format=3, version="1.2")
    header.scales, header.offsets = np.full(3, 0.001), np.array([west, SOUTH, 0])
    if crs:
        header.add_crs(CRS(crs))
    header.vlrs.extend(laspy.VLR("LASF_Projection", key, record_data=data) for key, data in records)
    cloud = laspy.LasData(header)
    x, y = np.random.default_rng(count).random((2, count)) * side
    cloud.x, cloud.y, cloud.z = west + x, SOUTH + y, 20 + x / 10
    for name, values in fields.items():
        cloud[name] = np.resize(values, count)
    path.parent.mkdir(exist_ok=True)
    cloud.write(path)
    return path
