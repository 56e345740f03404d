import math
from datetime import datetime, timedelta

import numpy as np
import pytest

from realscene_core import angles

SPELLINGS = """114°17′49.2″|东经114°17′49.2″|东经 114度17分49.2秒|114:17:49.2|114 17 49.2
114°17′49.2|114.297E|E114.297|114.297°E|114d17m49.2s|114D17M49.2S|114d 17m 49.2s E|114-17-49.2
114°17'49.2''|114º17’49.2”|１１４°１７＇４９．２＂|114：17：49.2|114°17.82′|114 17.82|E 114°17.82
114°17′49″.2|114°17′49,2″|114,297|114.17.49.2|114 deg 17 min 49.2 sec|+114° 17′ 49.2″ (E)
114°17′49.2″东|1.14297E2|114d17'49.2"E|东经：114.297度"""


@pytest.mark.parametrize("text", SPELLINGS.replace("\n", "|").split("|"))
def test_spellings(text):
    assert angles.degrees(text) == pytest.approx(114 + 17 / 60 + 49.2 / 3600, abs=1e-12)


@pytest.mark.parametrize(
    "text", ["-0°30′", "0°30′S", "南纬0度30分", "0d30m0sS", "0d30m0S", "W0:30", "−0.5", "-0.5W"]
)
def test_south_and_west(text):
    assert angles.degrees(text) == -0.5


@pytest.mark.parametrize(
    "cell",
    [
        *("114°77′49″", "114°17′60″", "114:60", "114.5°17′", "114°17.5′30″", "N114E", "-114E"),
        *("", "待测", "inf", "114°17′49″3″", "400°1′", "114.3,30.5", None, True, 10**400),
    ],
)
def test_unreadable(cell):
    assert math.isnan(angles.degrees(cell))


def test_numbers_and_what_excel_takes_for_hours():
    for cell in (3380842.5, "3,380,842.5", "3 380 842,5", "3380842,5"):
        assert angles.degrees(cell) == 3380842.5
    for cell in (
        timedelta(hours=114, minutes=17, seconds=49.2),
        datetime(1900, 1, 4, 18, 17, 49, 200_000),
    ):
        assert angles.degrees(cell) == pytest.approx(114.297, abs=1e-12)


def test_every_minute_and_second_unpacks_despite_noise():
    for minutes in range(60):
        for seconds in range(60):
            expected = pytest.approx(114 + minutes / 60 + seconds / 3600, abs=1e-9)
            value = 114 + minutes / 100 + seconds / 10_000
            assert angles.unpacked(np.nextafter(value, 0)) == expected
            assert angles.unpacked(1_140_000 + minutes * 100 + seconds) == expected
    assert angles.unpacked(float(np.float32(30.33))) == pytest.approx(30.55)
    assert angles.unpacked(-30.3) == -30.5
    assert all(math.isnan(angles.unpacked(v)) for v in (114.297, 30.6, 38628492.4, math.nan))


def test_headings():
    packed = ["经度(度.分秒)", "纬度（度分秒）", "lon_dms", "B(dd.mmss)", "DDDMMSS.ss", "(° ′ ″)"]
    assert all(map(angles.says_packed, packed))
    assert not any(map(angles.says_packed, ["经度(度)", "lon (dd.dddd)", "admsite", "经度(°)"]))
