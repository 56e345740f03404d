"""tipg, serving the synthetic buildings from an indexed and analysed PostGIS table."""

import secrets
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

import psycopg

from bench.harness import Bench, serving
from tests.support.live import free_port
from tests.support.needs import program


class Tipg(NamedTuple):
    collection: str
    """The URL of the buildings, whose columns have their names in lower case."""
    pid: int


@contextmanager
def tipg(bench: Bench, buildings: Path, workers: int = 1, **settings: object) -> Iterator[Tipg]:
    """`settings` are TIPG_* variables without the prefix."""
    name, port = f"tipg_{secrets.token_hex(6)}", free_port()
    database = urlsplit(bench.postgres)._replace(path=f"/{name}").geturl()
    _execute(bench.postgres, f"CREATE DATABASE {name}")
    try:
        _execute(database, "CREATE EXTENSION postgis", f"ALTER DATABASE {name} SET jit = off")
        load = [program("ogr2ogr"), "-a_srs", "EPSG:4326", "-nln", "buildings", "-gt", "unlimited"]
        load += ["-lco", "SPATIAL_INDEX=NONE", "-lco", "GEOMETRY_NAME=geom", "-lco", "UNLOGGED=ON"]
        subprocess.run([*load, f"PG:{database}", buildings], check=True)
        _execute(database, "CREATE INDEX ON buildings USING gist (geom)", "VACUUM ANALYZE")
        command = [bench.peer("uvicorn"), "tipg.main:app", "--port", port, "--workers", workers]
        variables = {f"TIPG_{key}": str(value) for key, value in settings.items()}
        variables |= {"DATABASE_URL": database, "TIPG_DB_SPATIAL_EXTENT": "false"}
        collection = f"http://127.0.0.1:{port}/collections/public.buildings"
        with serving([*command, "--log-level", "warning"], collection, variables) as process:
            yield Tipg(collection, process.pid)
    finally:
        _execute(bench.postgres, f"DROP DATABASE {name} WITH (FORCE)")


def _execute(url: str, *statements: str) -> None:
    with psycopg.connect(url, autocommit=True) as connection:
        for statement in statements:
            connection.execute(statement)
