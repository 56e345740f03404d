"""The numbers, and the options and file name of a map, in a line of an MTL file."""

import re
from dataclasses import dataclass
from pathlib import Path

from tiles.scene.meshes.references import References

# Some exporters write their country's decimal comma.
_NUMBER = r"[-+]?(?:\d{1,30}(?:[.,]\d{1,30}|\.)?|\.\d{1,30})(?:[eE][-+]?\d{1,2})?"
_ARGUMENTS = {
    "s|o|t": rf"(?:\s+{_NUMBER}(?!\S)){{1,3}}",
    "mm": rf"(?:\s+{_NUMBER}(?!\S)){{1,2}}",
    "bm|boost|texres": rf"\s+{_NUMBER}(?!\S)",
    "blendu|blendv|cc|clamp": r"\s+(?:on|off|0|1)(?!\S)",
    "imfchan|type|colorspace": r"\s+\w+(?!\S)",
}
_OPTION = re.compile(
    r"(?<!\S)-(?:" + "|".join(f"(?:{names}){rest}" for names, rest in _ARGUMENTS.items()) + ")",
    re.IGNORECASE,
)
_UNKNOWN_OPTIONS = re.compile(rf"^(?:-[a-zA-Z]+(?:\s+(?:on|off|{_NUMBER})(?=\s))+\s+)+")
_LONGEST_LINE = 5000


@dataclass(frozen=True)
class Mapping:
    """A picture is read at uv × scale + offset, from its bottom left corner."""

    scale: tuple[float, ...] = (1.0, 1.0)
    offset: tuple[float, ...] = (0.0, 0.0)
    clamps: bool = False


@dataclass(frozen=True)
class Map:
    name: str
    mapping: Mapping
    levels: tuple[float, ...]
    """Values become the first plus the second times their own."""
    channel: str
    """r, g, b, m for alpha, l for brightness, or "" if it is not stated."""

    def file(self, library: Path, references: References) -> Path | None:
        """A # may be a part of the name, or begin a remark."""
        names = dict.fromkeys((self.name, self.name.partition(" #")[0]))
        return next(filter(None, (references.look_for(library, name) for name in names)), None)


def numbers_in(written: str) -> list[float]:
    words = re.findall(_NUMBER, written[:_LONGEST_LINE].partition("#")[0])
    return [float(word.replace(",", ".")) for word in words]


def parse_map(written: str) -> Map:
    """Options stand before the name, which may hold spaces, and in some exports after it."""
    written = written[:_LONGEST_LINE]
    stated = dict(each[1:].lower().split(None, 1) for each in _OPTION.findall(written))

    def pair(option: str, usual: tuple[float, float]) -> tuple[float, ...]:
        given = numbers_in(stated.get(option, ""))[:2]
        return (*given, *usual[len(given) :])

    # A scale of zero would leave one pixel, and means "not set".
    scale = tuple(each or 1.0 for each in pair("s", (1.0, 1.0)))
    mapping = Mapping(scale, pair("o", (0.0, 0.0)), stated.get("clamp") in ("on", "1"))
    name = _UNKNOWN_OPTIONS.sub("", _OPTION.sub("", written).strip())
    return Map(name, mapping, pair("mm", (0.0, 1.0)), stated.get("imfchan", ""))
