"""Checks of this machine and the site. Each returns what it found, or raises with advice."""

import os
import shutil
import sqlite3
import tempfile
from collections.abc import Callable
from typing import Any, NamedTuple

import pyproj
import rasterio
from django.conf import settings
from django.db import connection
from django.db.migrations.executor import MigrationExecutor
from django.template.defaultfilters import filesizeformat
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy
from rasterio.warp import transform
from rq import Worker

from catalog.jobs import queue_server
from catalog.models import Dataset
from realscene_site import health
from realscene_site.portal import assets
from tiles.vector import fonts

_LOW_DISK_BYTES = 2 << 30


class Fault(Exception):
    """The site cannot work like this."""


class Lack(Exception):
    """The site works, without something."""


def database() -> str:
    if connection.vendor == "sqlite":
        options = {row[0] for row in connection.cursor().execute("PRAGMA compile_options")}
        if sqlite3.sqlite_version_info < (3, 35) or {"ENABLE_RTREE", "ENABLE_FTS5"} - options:
            raise Fault(_("SQLite 3.35 or later, with R*Tree and FTS5, is needed."))
        found = f"SQLite {sqlite3.sqlite_version}"
    else:
        with connection.cursor() as cursor:
            cursor.execute("SELECT name, default_version FROM pg_available_extensions")
            extensions = dict(cursor.fetchall())
        if {"postgis", "pg_trgm"} - extensions.keys():
            raise Fault(_("PostgreSQL needs the extensions postgis and pg_trgm."))
        major = connection.get_database_version()[0]
        found = f"PostgreSQL {major}, PostGIS {extensions['postgis']}"
    executor = MigrationExecutor(connection)
    if executor.migration_plan(executor.loader.graph.leaf_nodes()):
        raise Lack(_("%s; its tables are brought up to date at the next start.") % found)
    return found


def queue() -> str:
    if not health.queue_answers():
        if settings.QUEUE_SOCKET:
            raise Lack(_("The embedded queue is not running. It starts with realscene serve."))
        raise Fault(_("Redis does not answer at REALSCENE_REDIS_URL."))
    served = {name for worker in Worker.all(queue_server()) for name in worker.queue_names()}
    if idle := ", ".join(name for name in settings.RQ_QUEUES if name not in served):
        raise Lack(_("No worker takes these queues: %s. Run realscene worker.") % idle)
    return _("Every queue has a worker.")


def projections() -> str:
    """The two libraries carry a PROJ each. On its meridian, a Gauss-Kruger easting is 500 km."""
    eastings = (
        pyproj.Transformer.from_crs(4490, 4547, always_xy=True).transform(114, 30)[0],
        transform("EPSG:4490", "EPSG:4547", [114], [30])[0][0],
    )
    if any(abs(easting - 500_000) > 0.001 for easting in eastings):
        raise Fault(_("CGCS2000 coordinates are transformed wrongly. Install realscene anew."))
    return f"PROJ {pyproj.proj_version_str}, GDAL {rasterio.__gdal_version__}"


def disk() -> str:
    for folder in (settings.DATA_DIR, settings.CACHE_DIR):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    free = shutil.disk_usage(settings.DATA_DIR).free
    found = _("%(free)s free in %(folder)s")
    found %= {"free": filesizeformat(free), "folder": settings.DATA_DIR}
    if free < _LOW_DISK_BYTES:
        raise Lack(found)
    return found


def import_folders() -> str:
    for folder in settings.IMPORT_DIRS:
        if not os.access(folder, os.R_OK | os.X_OK):
            raise Fault(_("%s cannot be read.") % folder)
    if Dataset._meta.db_table in connection.introspection.table_names():
        for dataset in Dataset.objects.exclude(layers=None).only("name", "paths"):
            for path in dataset.selection.paths:
                if any(map(path.is_relative_to, settings.IMPORT_DIRS)) and not path.exists():
                    message = _("%(path)s is gone, and the dataset %(name)s may read it in place.")
                    raise Lack(message % {"path": path, "name": dataset})
    return ", ".join(map(str, settings.IMPORT_DIRS))


def osgconv() -> str:
    if path := shutil.which("osgconv"):
        return path
    raise Lack(_("Not installed. Some OSGB files need it: apt install openscenegraph"))


def label_font() -> str:
    font = fonts.label_font()
    if font and fonts.has_chinese(font):
        return str(font)
    advice = _(
        "No Chinese font for labels. Install fonts-wqy-microhei, or set REALSCENE_LABEL_FONT."
    )
    raise Lack(advice)


def viewers() -> str:
    if assets.missing():
        raise Lack(_("Previews load from a CDN. For offline use, run realscene assets."))
    return str(assets.root())


class Check(NamedTuple):
    label: Any
    run: Callable[[], str]


CHECKS = (
    Check(gettext_lazy("Database"), database),
    Check(gettext_lazy("Queue"), queue),
    Check("PROJ", projections),
    Check(gettext_lazy("Disk"), disk),
    Check(gettext_lazy("Import folders"), import_folders),
    Check("osgconv", osgconv),
    Check(gettext_lazy("Font"), label_font),
    Check(gettext_lazy("Map viewers"), viewers),
)
