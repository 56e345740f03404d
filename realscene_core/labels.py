"""What headings and names say of the system that their coordinates are in."""

import re
import unicodedata

from realscene_core import crs as systems
from realscene_core.georeference.definitions import semi_major

TRUE, GCJ, BD, XIAN, BEIJING = "CGCS2000", "GCJ-02", "BD-09", "Xian 1980", "Beijing 1954"
DISPLACED, OLD = (GCJ, BD), (XIAN, BEIJING)
# 腾讯大厦 and 火星村 are places.
_NO_PLACE = r"(?!大厦|大楼|大道|公司|总部|科技|置地|广场|社区|小区|街|村|镇|乡|园|路(?!网))"
_AXIS = r"(?:[xy]|lon|lng|lat|longitude|latitude|[经纬]度)"


def _word(pattern: str) -> str:
    return rf"(?<![a-z])(?:{pattern})(?![a-z])"


def _beside_axis(short: str) -> str:
    """Too short to tell anything, except as in X80, 54坐标 and bd_lng."""
    return rf"^{short}(?=[ _-]?{_AXIS}$)|(?<![\da-z]){short}(?=坐标)|{_AXIS}[ _(-]?{short}\)?$"


_WORDS = {
    TRUE: r"wgs[ _-]?(?:19)?84|cgcs[ _-]?(?:2000)?|(?:国家|大地)+2000|2000(?:国家|大地)+|wgs",
    GCJ: rf"gcj(?:[ _-]?02)?|国测局|(?:火星|高德|腾讯){_NO_PLACE}(?:地图)?|"
    + _word("amap|gaode|tencent"),
    BD: rf"bd[ _-]?09(?:ll|mc)?|百度{_NO_PLACE}(?:地图)?|{_word('baidu')}",
    XIAN: r"(?:西安|xi'?an|(?<![a-z])xa)[ _-]?(?:19)?80(?!\d)|(?<!\d)(?:19)?80年?西安",
    BEIJING: r"(?:北京|beijing|(?<![a-z])bj)[ _-]?(?:19)?54(?!\d)|(?<!\d)(?:19)?54年?北京",
}
_SHORT = {TRUE: "(?:2000|84|gps)", GCJ: "(?:gd|tx)", BD: "bd", XIAN: "(?:19)?80"}
_SHORT[BEIJING] = "(?:19)?54"
_PATTERNS = {
    name: re.compile(f"{words}|{_beside_axis(_SHORT[name])}") for name, words in _WORDS.items()
}
_ANY_WORD = re.compile("|".join(_WORDS.values()))
_ANY_SHORT = re.compile("|".join(_SHORT.values()))
_SEMI_MAJOR_AXES = {6378140: XIAN, 6378245: BEIJING}


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().lower()


def named(text: str) -> str:
    """One of the systems above, or "". The last counts, as in 高德转WGS84."""
    text = _folded(text)
    found = [(hit.end(), name) for name, each in _PATTERNS.items() for hit in each.finditer(text)]
    return max(found, default=(0, ""))[1]


def without(heading: str) -> str:
    """What is left of a heading that names a system."""
    return re.sub("坐标系?", "", _ANY_SHORT.sub("", _ANY_WORD.sub("", _folded(heading))))


def of_crs(crs: str) -> str:
    """TRUE or one of OLD; "" for any other datum."""
    axis = round(semi_major(crs or systems.CGCS2000))
    return TRUE if axis == systems.EARTH_RADIUS else _SEMI_MAJOR_AXES.get(axis, "")
