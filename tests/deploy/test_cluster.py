"""deploy/nginx.conf in front of real nodes. `python -m bench.drill` tries their failures."""

import hashlib
import re

import pytest
import shapely

from deploy.cluster import kill, local_cluster
from tests.support.downloads import task_of
from tests.support.live import wait_for
from tests.support.rasters import solid, write_raster

KEY = "a-secret-key"


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(workers=1) as cluster:
        source = write_raster(cluster.folder / "dom.tif", solid((9, 99, 199)))
        cluster.site.run("publish", source, "--name", "影像")
        cluster.token = cluster.site.run("token", "create", "reader").stdout.strip()
        cluster.services = f"{cluster.url}/realscene/services"
        yield cluster


def test_addresses_are_the_public_ones(cluster):
    session = cluster.session()
    path = f"default/token/{cluster.token}/wmts/1.0.0/WMTSCapabilities.xml"
    capabilities = session.get(f"{cluster.services}/{path}")
    links = re.findall(r'(?:href|template)="(http[^"]+)', capabilities.text)
    assert links and all(link.startswith(f"{cluster.services}/default") for link in links)
    assert len(capabilities.headers["X-Request-ID"]) == 32
    assert session.get(f"{cluster.url}/metrics").status_code == 404

    form = session.get(f"{cluster.url}/admin/")
    stylesheet = re.search(r'href="/gis(/static/[^"]+)', form.text)[1]
    assert session.get(cluster.url + stylesheet).ok
    values = {"username": "admin", "password": cluster.password}
    values["csrfmiddlewaretoken"] = session.cookies["csrftoken"]
    home = session.post(form.url, values, headers={"Referer": form.url})
    assert (home.status_code, home.url) == (200, f"{cluster.url}/admin/")


def test_nginx_sends_packages_and_logs_no_secret(cluster):
    session, url = cluster.session(), f"{cluster.services}/DataDownloadService"
    session.params = {"token": cluster.token, "downloadTaskSecretKey": KEY}
    order = {"downloadTasks": [task_of(shapely.box(114, 30, 115, 31), {"dataType": "002"})]}
    task_id = session.post(f"{url}?request=AddData", json=order).json()["data"]["downloadTaskId"]

    def status():
        reply = session.get(f"{url}?request=GetData&downloadTaskId={task_id}")
        return reply.json()["data"]["downloadTask"]

    link = wait_for(lambda: status()["fileUrl"], 120, "the package")
    etag = session.head(link).headers["ETag"]
    head = session.get(link, headers={"Range": "bytes=0-99"})
    rest = session.get(link, headers={"Range": "bytes=100-", "If-Range": etag})
    assert (head.status_code, rest.status_code, rest.headers["ETag"]) == (206, 206, etag)
    assert hashlib.sha256(head.content + rest.content).hexdigest() == status()["sha256"]
    assert status()["DownloadedChunks"][0].startswith("0-99/")
    assert rest.headers["Access-Control-Allow-Origin"] == "*"
    assert "filename*" in rest.headers["Content-Disposition"] and rest.headers["Repr-Digest"]
    assert session.post(link).content == head.content + rest.content
    (package,) = (cluster.folder / "data" / "downloads").glob("*.zip")
    direct = f"https://127.0.0.1:{cluster.port}/realscene-packages/{package.name}"
    assert session.get(direct).status_code == 404

    session.get(f"{cluster.services}/default/token/{cluster.token}/layers/影像/tilejson.json")
    for number, expected in enumerate((200, 503)):
        kill(cluster.nodes[number])
        reply = session.get(link)
        assert reply.status_code == expected
    assert reply.headers["Retry-After"] and reply.json()["code"] == 503
    logs = "".join(path.read_text() for path in cluster.folder.glob("*.log"))
    assert "/token/***/layers/" in logs and cluster.token not in logs and KEY not in logs
