"""The embedded site as real processes."""

import json
import os
import re
import signal
import time
from pathlib import Path

import pytest
import requests
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from prometheus_client.parser import text_string_to_metric_families

from tests.support.live import LiveSite, descendants, wait_for
from tests.support.rasters import solid, write_raster
from tests.support.wuhan import BLUE, RED, colour_of, tile_path


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with LiveSite(tmp_path_factory.mktemp("serve"), ADMIN_PASSWORD="", ACCESS_LOG="1") as site:
        site.supervisor = site.serve("--workers", 2)
        site.token = site.run("token", "create", "admin", "--manage").stdout.strip()
        site.api = requests.Session()
        site.api.headers["Authorization"] = f"Bearer {site.token}"
        publish(site, RED)
        yield site


def publish(site, colour):
    def finish(job):
        url = f"{site.url}/api/jobs/{job}/"
        wait_for(lambda: site.api.get(url).json()["status"] not in ("queued", "running"))
        assert site.api.get(url).json()["status"] == "done"

    path = write_raster(site.folder / f"data/import/{time.monotonic_ns()}.tif", solid(colour))
    dataset = site.api.post(f"{site.url}/api/datasets/", json={"paths": [path.name]}).json()
    finish(dataset["job"])
    body = {"name": "test", "replace": True}
    finish(
        site.api.post(f"{site.url}/api/datasets/{dataset['id']}/publish/", json=body).json()["id"]
    )


def tile(site, token):
    return requests.get(f"{site.services}/{tile_path()}", {"token": token})


def test_the_printed_password_signs_in(live):
    password = wait_for(lambda: re.search(r"only once\): (\S+)", live.log.read_text()))[1]
    assert requests.get(f"{live.url}/api/layers/", auth=("admin", password)).ok
    assert (live.folder / "data/secret_key").stat().st_mode & 0o077 == 0


def test_a_busy_port_is_a_clear_error(live):
    done = live.run("serve", "--port", live.port, check=False)
    assert done.returncode and "--port" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.databases
def test_a_revoked_token_is_refused_by_every_process_after_two_seconds(live):
    made = live.api.post(f"{live.url}/api/tokens/", json={"user": "admin"}).json()
    time.sleep(2)
    assert {tile(live, made["token"]).status_code for _each in range(20)} == {200}
    live.run("token", "revoke", made["token"])
    time.sleep(2)
    assert {tile(live, made["token"]).status_code for _each in range(20)} == {401}


def test_requests_are_logged_and_counted_without_their_tokens(live):
    def count():
        families = text_string_to_metric_families(requests.get(f"{live.url}/metrics").text)
        samples = {
            (s.name, *sorted(s.labels.values())): s.value for f in families for s in f.samples
        }
        assert samples["realscene_layers",] == 2 and samples["realscene_queue_up",] == 1
        return samples.get(("realscene_request_seconds_count", "200", "WMTS"), 0)

    before = count()
    for _each in range(9):
        tile(live, live.token)
    path = tile_path(service=f"RealSceneService/token/{live.token}")
    response = requests.get(f"{live.services}/{path}", headers={"X-Request-ID": "from-proxy"})
    assert response.headers["X-Request-ID"] == "from-proxy"
    wait_for(lambda: count() == before + 10, what="the count")

    logged = json.loads(wait_for(lambda: re.search(".*from-proxy.*", live.log.read_text()))[0])
    assert (logged["status"], logged["user"]) == (200, "admin")
    assert live.token not in live.log.read_text()
    assert requests.get(f"{live.url}/readyz").json()["status"] == "ok"


@pytest.mark.databases
def test_doctor_finds_the_site_well(live):
    report = live.run("doctor").stdout
    assert re.search(r"ok +Database", report) and re.search(r"ok +Queue", report)


@pytest.mark.databases
def test_every_child_is_restarted_and_work_goes_on(live):
    first = descendants(live.supervisor.pid)
    for pid in first:
        os.kill(pid, signal.SIGKILL)

    def is_back():
        try:
            return requests.get(f"{live.url}/readyz").json()["status"] == "ok"
        except requests.ConnectionError:
            return False

    wait_for(is_back, 120)
    publish(live, BLUE)
    wait_for(lambda: colour_of(tile(live, live.token)) == BLUE)


def test_generated_api_requests_find_no_server_error(live):
    schema = schemathesis.openapi.from_url(f"{live.url}/api/schema/")
    password = re.search(r"only once\): (\S+)", live.log.read_text())[1]
    session = requests.Session()
    session.get(f"{live.url}/admin/login/")
    form = {
        "username": "admin",
        "password": password,
        "csrfmiddlewaretoken": session.cookies["csrftoken"],
    }
    session.post(f"{live.url}/admin/login/", form)
    session.headers["X-CSRFToken"] = session.cookies["csrftoken"]
    answered = set()
    quick = settings(
        derandomize=True,
        max_examples=8,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )

    def attempt(case):
        case.headers.pop("Authorization", None)
        case.cookies.clear()
        response = case.call(session=session)
        answered.add(response.status_code)
        assert response.status_code < 500, case.as_curl_command()

    operations = [result.ok() for result in schema.get_all_operations()]
    for operation in sorted(operations, key=lambda each: each.method.lower() == "delete"):
        modes = map(operation.as_strategy, schemathesis.GenerationMode)
        for strategy in modes:
            quick(given(strategy)(attempt))()
    assert {200, 201, 400} <= answered


def test_sigterm_stops_every_process(live):
    children = descendants(live.supervisor.pid)
    live.supervisor.terminate()
    assert live.supervisor.wait(60) == 0
    assert len(children) >= 6 and not any(map(is_running, children))
