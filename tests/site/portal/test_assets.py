import gzip
import io
import json
import tarfile

import pytest
from django.core.management.base import CommandError

from tests.support.needs import ROOT

PINNED = json.loads((ROOT / "package.json").read_text())["dependencies"]
FILES = {
    "cesium": ["Build/Cesium/Cesium.js", "Build/Cesium/Workers/a.js", "Source/big.js"],
    "maplibre-gl": ["dist/maplibre-gl.mjs", "dist/maplibre-gl-dev.mjs"],
}
CESIUM = f"cesium@{PINNED['cesium']}"
SCRIPT = f"/assets/{CESIUM}/Build/Cesium/Cesium.js"


@pytest.fixture(autouse=True)
def installed(settings, tmp_path):
    settings.DATA_DIR = tmp_path / "data"
    return settings.DATA_DIR / "assets"


def contents(name, version=None):
    manifest = json.dumps({"version": version or PINNED[name]})
    return {"package.json": manifest} | {path: f"// {path}" * 9 for path in FILES[name]}


def packed(folder, extra=()):
    folder.mkdir(exist_ok=True)
    for name in FILES:
        with tarfile.open(folder / f"{name}-{PINNED[name]}.tgz", "w:gz") as archive:
            for path, text in (contents(name) | dict(extra)).items():
                member = tarfile.TarInfo(f"package/{path}")
                member.size = len(text)
                archive.addfile(member, io.BytesIO(text.encode()))
    return folder


def node_modules(folder, version=None):
    for name in FILES:
        for path, text in contents(name, version).items():
            file = folder / "node_modules" / name / path
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(text)
    return folder


@pytest.fixture
def npm(tmp_path, monkeypatch):
    """Put a shell script in npm's place."""

    def make(script):
        program = tmp_path / "bin" / "npm"
        program.parent.mkdir()
        program.write_text(f"#!/bin/sh\n{script}\n")
        program.chmod(0o755)
        monkeypatch.setenv("PATH", str(program.parent), prepend=":")

    return make


@pytest.mark.parametrize("make", [packed, node_modules])
def test_a_running_site_serves_what_is_installed_from_a_folder(make, command, client, tmp_path):
    assert client.get(SCRIPT).status_code == 404
    command("assets", "--from", make(tmp_path / "copy"))
    response = client.get(SCRIPT, headers={"Accept-Encoding": "gzip"})
    assert gzip.decompress(response.getvalue()) == b"// Build/Cesium/Cesium.js" * 9
    assert response["Content-Type"].startswith("text/javascript")
    assert "max-age=31536000" in response["Cache-Control"]
    module = client.get(f"/assets/maplibre-gl@{PINNED['maplibre-gl']}/dist/maplibre-gl.mjs")
    assert module["Content-Type"].startswith("text/javascript")
    assert client.get(f"/assets/{CESIUM}/Source/big.js").status_code == 404


def test_another_sites_assets_can_be_copied(command, settings, installed, tmp_path):
    command("assets", "--from", packed(tmp_path / "copy"))
    settings.DATA_DIR = tmp_path / "other"
    command("assets", "--from", installed)
    assert (tmp_path / "other/assets" / CESIUM / "Build/Cesium/Workers/a.js").exists()


def test_npm_is_asked_for_the_pinned_versions_once(command, npm, installed, tmp_path):
    (installed / "cesium@0.1.0").mkdir(parents=True)
    npm(f'echo "$1 $2" >> {tmp_path}/calls; cp {packed(tmp_path / "copy")}/*.tgz .')
    assert CESIUM in command("assets", "--if-missing")
    assert command("assets", "--if-missing") == ""
    releases = [f"{name}@{version}" for name, version in PINNED.items()]
    assert (tmp_path / "calls").read_text().splitlines() == [f"pack {each}" for each in releases]
    assert sorted(path.name for path in installed.iterdir()) == releases


def test_a_failure_of_npm_is_one_line_with_the_way_out(command, npm):
    npm("echo 'npm error code ENOTFOUND' >&2; echo 'npm error more' >&2; exit 1")
    with pytest.raises(CommandError, match=r"^[^\n]*ENOTFOUND[^\n]*--from FOLDER`\.$"):
        command("assets", "--if-missing")


def test_a_wrong_version_is_refused(command, tmp_path):
    with pytest.raises(CommandError, match=f"does not hold {CESIUM}"):
        command("assets", "--from", node_modules(tmp_path / "copy", "1.0.0"))


def test_a_damaged_archive_leaves_the_installed_copy(command, client, tmp_path):
    command("assets", "--from", folder := packed(tmp_path / "copy"))
    archive = folder / f"cesium-{PINNED['cesium']}.tgz"
    archive.write_bytes(archive.read_bytes()[:150])
    with pytest.raises(CommandError, match="damaged"):
        command("assets", "--from", folder)
    assert client.get(SCRIPT).status_code == 200


def test_no_path_leaves_the_assets_folder(command, client, installed, tmp_path):
    command("assets", "--from", packed(tmp_path / "copy", {"dist/../../../out.js": "x"}))
    assert not list(tmp_path.rglob("out.js"))
    (installed.parent / "private").write_text("x")
    for path in ("../private", "%2e%2e/private", f"{CESIUM}/../../private", CESIUM):
        assert client.get(f"/assets/{path}").status_code == 404
