import re

from tests.support.live import LiveSite
from tests.support.needs import ROOT


def test_the_deployment_check_is_clean_under_tls(tmp_path):
    site = LiveSite(tmp_path, "", PUBLIC_URL="https://maps.example/gis", TRUST_PROXY="1")
    assert "no issues" in site.run("check", "--deploy", "--fail-level", "WARNING").stdout


def test_a_bad_setting_is_named(tmp_path):
    done = LiveSite(tmp_path, "", CACHE_MB="lots").run("doctor", check=False)
    assert (
        done.returncode
        and done.stderr.strip()
        == "realscene: REALSCENE_CACHE_MB must be a whole number, not 'lots'."
    )


def test_every_setting_is_documented():
    source = "".join(path.read_text() for path in ROOT.glob("realscene_site/**/*.py"))
    read = set(re.findall(r'\b(?:text|integer|megabytes|switch|items)\("([A-Z_]+)"', source))
    documented = set(re.findall(r"`REALSCENE_(\w+)`", (ROOT / "docs/configuration.md").read_text()))
    assert read == documented
