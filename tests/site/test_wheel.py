import configparser
import subprocess
import sys
import zipfile

import requests

from tests.support.live import LiveSite, wait_for
from tests.support.needs import ROOT


class InstalledSite(LiveSite):
    """Runs the wheel's console script, from a folder that is not the checkout."""

    def __init__(self, folder, installed):
        super().__init__(folder)
        self.environment["PYTHONPATH"] = str(installed)
        scripts = configparser.ConfigParser()
        scripts.read(installed.glob("*.dist-info/entry_points.txt"))
        module, function = scripts["console_scripts"]["realscene"].split(":")
        self.script = folder / "realscene"
        self.script.write_text(
            f"import {module} as entry\nassert entry.__file__.startswith({str(installed)!r})\n"
            f"entry.{function}()"
        )

    def command(self, *arguments):
        return [sys.executable, self.script, *map(str, arguments)]


def test_the_wheel_serves_the_demo_from_any_folder(tmp_path, monkeypatch):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "installed")
    monkeypatch.chdir(tmp_path)

    with InstalledSite(tmp_path, tmp_path / "installed") as site:
        site.serve("--demo")
        assert "管理后台" in requests.get(f"{site.url}/admin/login/").text
        assert requests.get(f"{site.url}/static/catalog/admin.css").ok
        wait_for(lambda: requests.get(f"{site.url}/layers/whDom/").ok, 300, "the demo's imagery")
        assert requests.get(f"{site.services}/demo/layers/whDom/tiles/14/13393/6730.png").ok
        assert "地理实体" in requests.get(f"{site.services}/CatalogService?request=GetData").text
