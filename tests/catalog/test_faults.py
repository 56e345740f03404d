"""Each failure of the machine, the database or a library is called what it is."""

import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psycopg.errors
import pytest
import rasterio
import requests
from django.db import OperationalError, connection, transaction
from redis import Redis

from catalog import job_progress, jobs, registry
from catalog.progress import Progress
from entities.database import db
from entities.database.sql import Sql
from realscene_core.errors import expected
from realscene_site import processes
from tests.catalog.test_jobs import fall_silent, outcome
from tests.support.live import wait_for
from tests.support.needs import ROOT
from tests.support.rasters import write_raster
from tiles.raster.optimise import write_cog

pytestmark = pytest.mark.databases


def from_driver(cause):
    """As Django raises a driver's error."""
    error = OperationalError(*cause.args)
    error.__cause__ = cause
    return error


def panic():
    """As PyO3 makes one."""
    return type("PanicException", (BaseException,), {})("index out of bounds")


@pytest.mark.parametrize(
    ("cause", "status", "words"),
    [
        (psycopg.errors.DiskFull("could not extend file"), 507, "disk is full"),
        (psycopg.errors.OutOfMemory("out of memory"), 503, "out of memory"),
        (psycopg.errors.DeadlockDetected("deadlock detected"), 503, "busy"),
        (psycopg.errors.StatementTooComplex("stack depth limit exceeded"), 400, "too large"),
        (psycopg.errors.AdminShutdown("terminating connection"), 503, "not available"),
        (psycopg.OperationalError("connection refused"), 503, "not available"),
    ],
)
def test_postgresqls_errors_are_told_apart(cause, status, words):
    error = expected(from_driver(cause))
    assert error.status == status and words in error.message


def test_sqlites_errors_are_told_apart(tmp_path):
    def told(database, statement):
        with pytest.raises(sqlite3.OperationalError) as caught:
            database.execute(statement)
        error = expected(from_driver(caught.value))
        return error and error.status

    first, second = (sqlite3.connect(tmp_path / "a", 0, isolation_level=None) for _ in "ab")
    first.executescript("CREATE TABLE t (a); PRAGMA max_page_count = 2")
    assert told(first, "INSERT INTO t VALUES (zeroblob(100000))") == 507
    assert told(first, "SELECT " + "+".join("1" * 2000)) == 400
    assert told(first, "SELECT nothing_of_the_kind") is None
    first.execute("BEGIN EXCLUSIVE")
    assert told(second, "SELECT * FROM t") == 503


def failing(error):
    def work(job, progress):
        raise error

    return work


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (from_driver(psycopg.errors.DiskFull("could not extend file")), "disk is full"),
        (sqlite3.OperationalError("database or disk is full"), "disk is full"),
        (from_driver(psycopg.errors.ProgramLimitExceeded("index row too large")), "too large"),
        (panic(), "A library failed on this data"),
        (MemoryError(), "out of memory"),
    ],
)
def test_a_job_that_cannot_succeed_fails_once_with_its_cause(db, submit, error, words):
    job = submit(failing(error))
    jobs.run(job.pk)
    assert (outcome(job), job.attempts, submit.ended) == ("failed", 1, ["failed"])
    assert words in job.message


def test_a_job_that_keeps_losing_the_database_says_so(db, submit):
    job, seen = submit(failing(from_driver(psycopg.OperationalError("closed")))), []
    for _attempt in range(3):
        jobs.run(job.pk)
        seen.append(outcome(job))
    assert (seen, submit.ended) == (["queued", "queued", "failed"], ["failed"])
    assert "database did not answer" in job.message and "memory" not in job.message


def test_a_panic_in_a_request_is_a_reply(get, monkeypatch):
    def handler(call):
        raise panic()

    operation = registry.Operation(registry.CATALOG, "GetData", handler, "")
    monkeypatch.setitem(registry.operations, ("catalogservice", "getdata"), operation)
    assert get("CatalogService", request="GetData").json()["code"] == 500


def drop_next_statement():
    """PostgreSQL really ends the connection. SQLite has none, and is found locked instead."""
    if connection.vendor == "postgresql":
        with psycopg.connect(**connection.get_connection_params()) as other:
            pid = connection.connection.info.backend_pid
            other.execute("SELECT pg_terminate_backend(%s, 5000)", [pid])
        return

    def refuse(execute, *arguments):
        connection.execute_wrappers.remove(refuse)
        raise OperationalError("database is locked")

    connection.execute_wrappers.append(refuse)


def test_a_dropped_connection_does_not_end_an_attempt(transactional_db, submit):
    def work(job, progress):
        drop_next_statement()
        progress.log("first")
        progress.log("second")
        drop_next_statement()
        return {"done": True}

    job = submit(work)
    jobs.run(job.pk)
    assert (outcome(job), job.attempts, job.result) == ("done", 1, {"done": True})
    assert "first" in job.log and "second" in job.log


def test_a_transaction_that_is_lost_in_a_report_is_not_taken_for_done(transactional_db, submit):
    def work(job, progress):
        with transaction.atomic():
            db.execute(Sql("UPDATE catalog_job SET title = 'written'"))
            drop_next_statement()
            progress.log("half way")

    job = submit(work)
    jobs.run(job.pk)
    assert (outcome(job), job.title) == ("queued", "A trial")


def test_workers_are_given_time_after_an_outage(db, submit, monkeypatch):
    job = submit(lambda job, progress: None)
    fall_silent()
    monkeypatch.setattr(jobs, "_last_outage", time.monotonic())
    jobs.recover()
    assert outcome(job) == "running"


_WORKER = """
import ctypes, os, signal
from realscene_site import rq_worker
rq_worker.set_up()
from catalog import jobs

def trial(job, progress):
    if number := job.params.get("signal"):
        os.kill(os.getpid(), number)
    # A call that holds Python's lock, as some libraries do.
    ctypes.PyDLL(None).sleep(3000)

jobs.register_job_type(jobs.JobType("download", trial, jobs.DOWNLOADS))
rq_worker.main()
"""


def test_a_worker_reports_deaths_and_ends_a_cancelled_job_that_is_stuck(site):
    site.serve("--no-jobs")
    command = [sys.executable, "-c", _WORKER, "downloads"]
    site.processes.append(subprocess.Popen(command, env=site.environment, cwd=ROOT))
    token = site.run("token", "create", "admin", "--manage").stdout.strip()
    headers = {"Authorization": f"Bearer {token}", "Accept-Language": "en"}
    trials = [{"signal": int(signal.SIGSEGV)}, {"signal": int(signal.SIGKILL)}, {}]

    def start(params):
        create = f"print(Job.objects.create(type='download', params={params}, language='en').pk)"
        return f"{site.url}/api/jobs/{site.run('shell', '-v0', '-c', create).stdout.strip()}/"

    def once(url, member, value=None):
        def reached():
            job = requests.get(url, headers=headers).json()
            return job[member] and value in (None, job[member]) and job

        return wait_for(reached, 120)

    crashed, killed = (once(url, "status", "failed") for url in list(map(start, trials[:2])))
    assert "Segmentation fault" in crashed["message"] and "memory" not in crashed["message"]
    assert "lacks memory" in killed["message"] and "3 times" in killed["message"]
    once(stuck := start(trials[2]), "status", "running")
    beat = f"print(Job.objects.get(pk={stuck.split('/')[-2]}).heartbeat_at)"
    beats = set()
    # It is not taken for dead meanwhile.
    wait_for(lambda: beats.add(site.run("shell", "-v0", "-c", beat).stdout) or len(beats) > 2, 120)
    assert not once(stuck, "status", "running")["message"]
    assert requests.post(f"{stuck}cancel/", headers=headers).ok
    assert once(stuck, "finished_at")["status"] == "cancelled"


def test_cancelling_ends_a_cog_copy_and_leaves_nothing(tmp_path):
    class Cancelling(Progress):
        def advance(self, share, message=""):
            if list(target.parent.iterdir()):
                raise job_progress.Cancelled

    noise = np.random.default_rng(1).integers(0, 256, (3, 1000, 1000), "uint8")
    source = write_raster(tmp_path / "a.tif", np.tile(noise, (1, 8, 8)))
    target = tmp_path / "out" / "cog.tif"
    target.parent.mkdir()
    with rasterio.open(source) as raster, pytest.raises(job_progress.Cancelled):
        write_cog(raster, target, Cancelling(), expected_bytes=1)
    assert list(target.parent.iterdir()) == []


def test_a_large_cog_holds_its_sources_pixels(tmp_path):
    values = np.arange(6000 * 6000, dtype="uint16").reshape(6000, 6000)
    source = write_raster(tmp_path / "图 [1].tif", values, nodata=7)
    with rasterio.open(source) as raster:
        write_cog(raster, tmp_path / "cog.tif", Progress(), expected_bytes=1)
    with rasterio.open(source) as raster, rasterio.open(tmp_path / "cog.tif") as cog:
        assert (cog.crs, cog.transform, cog.nodata) == (raster.crs, raster.transform, 7)
        assert cog.overviews(1) and (cog.read(1) == values).all()


def test_the_queue_starts_on_older_arm64_kernels(settings):
    settings.QUEUE_SOCKET = Path(tempfile.mkdtemp(), "socket")
    (queue,) = processes.embedded_queue()
    with subprocess.Popen(queue.command) as process:
        try:
            wait_for(settings.QUEUE_SOCKET.exists)
            told = Redis(unix_socket_path=str(settings.QUEUE_SOCKET)).config_get("ignore-warnings")
        finally:
            process.terminate()
    shutil.rmtree(settings.QUEUE_SOCKET.parent)
    assert told == {"ignore-warnings": "ARM64-COW-BUG"}
