"""Record a site of today's stored format: `python -m tests.site.stored.record format-2`.

It holds synthetic data of each kind. Its secret key, password and token guard nothing else.
"""

import json
import shutil
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import shapely

from tests.entities import town
from tests.georeference import marker
from tests.support.clouds import write_cloud
from tests.support.downloads import LiveDownloads, task_of
from tests.support.live import LiveSite
from tests.support.maps import png, write_mbtiles
from tests.support.rasters import solid, write_raster
from tests.support.terrain import write_dem
from tests.support.wuhan import BLUE, RED
from tests.tiles.scene import made

HERE = Path(__file__).parent
HEIGHT, ANOMALY = 123.5, -40.25


def publish_each_kind(site, folder):
    write_raster(folder / "dom/红_20220727.tif", solid(RED), compress="deflate")
    write_raster(folder / "dom/蓝_20240324.tif", solid(BLUE), compress="deflate")
    (folder / "roof.obj").write_text("v 0 0 0\nv 9 0 0\nv 0 9 5\nf 1 2 3\n")
    level = np.full((200, 200), HEIGHT, "float32")
    layers = {
        "影像": [folder / "dom", "--service", "survey", "--title", "两期影像"],
        "dem": [write_dem(folder / "dem.tif", level, compress="deflate")],
        "town": [town.write(folder / "town"), "--types", "wges,wvts,wmts,wsts"],
        "world": [write_mbtiles(folder / "world.mbtiles", {(0, 0, 0): png(RED)})],
        "scene": [made.write(folder / "scene", made.town())],
        "mesh": [folder / "roof.obj", "--option", "origin=114.3,30.55,24"],
        "points": [write_cloud(folder / "cloud.laz", 300), "--types", "wsts,wtts"],
    }
    for name, arguments in layers.items():
        site.run("publish", *arguments, "--name", name)


def publish_in_a_saved_system(site, folder):
    values = {"name": "成都80", "definition": marker.XIAN80, "datum_shift": marker.SHIFT}
    site.run("shell", "-c", f"CoordinateSystem.objects.create(**{values}, is_open=True)")
    grid = np.full((1, 8, 8), ANOMALY, "float32")
    geoid = write_raster(folder / "geoid.tif", grid, "EPSG:4490", 103, 32, 0.25)
    dem = marker.dem(folder / "old.tif", None)
    site.run(
        "publish", dem, "--name=old", "--crs=成都80", f"--option=geoid={geoid}", "--types=wtts"
    )


def publish_a_negative(site, folder):
    """Its maps are drawn from a second file."""
    cells = solid(RED)[:1] * 0 + 185
    scan = write_raster(folder / "scan.tif", cells, photometric="miniswhite", compress="deflate")
    site.run("publish", scan, "--name=scan", "--types=wmts")


def record(target):
    target.mkdir()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # Relative paths leave no trace of this machine in the site.
        imports = folder / "data/import"
        imports.mkdir(parents=True)
        with LiveSite(folder, "", DOWNLOAD_KEEP_HOURS=0, CACHE_MB=0) as site:
            publish_each_kind(site, imports)
            publish_in_a_saved_system(site, imports)
            publish_a_negative(site, imports)
            with closing(sqlite3.connect(folder / "data/realscene.sqlite3")) as database:
                database.execute("UPDATE catalog_job SET log = replace(log, ?, '')", [name])
                database.executescript("VACUUM")
            token = site.run("token", "create", "reader").stdout.strip()
            site.serve()
            downloads = LiveDownloads(site.services, token=token)
            task = downloads.add(task_of(shapely.box(114, 30, 115, 31), {"dataType": "001"}))
            downloads.wait(task)
            site.run("backup", target / "backup.zip")
        for remade in ("address", "locale", "queue", "cache"):
            path = folder / "data" / remade
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
        shutil.make_archive(target / "data", "zip", folder / "data")
    (target / "keys.json").write_text(json.dumps({"token": token, "task": task}) + "\n")


if __name__ == "__main__":
    record(HERE / sys.argv[1])
