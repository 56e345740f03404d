"""What is known of each format: how to find its root, describe it and follow its references."""

import struct
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from django.utils.translation import gettext as _
from pyproj.exceptions import ProjError

from realscene_core.crs import Bounds
from realscene_core.errors import DataError
from tiles.scene.causes import cause_of
from tiles.scene.inventory import Inventory, Member, without_suffix

if TYPE_CHECKING:
    from tiles.scene.crawling import Crawl
    from tiles.scene.package import Package

Locate = Callable[[str], str]
"""Turns the name of a file into its URL."""

_MALFORMED = (
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    ArithmeticError,
    RecursionError,
    struct.error,
    zlib.error,
    ProjError,
)


@contextmanager
def parsing(name: str) -> Iterator[None]:
    """Blame a file whose members are missing or of the wrong type."""
    try:
        yield
    except _MALFORMED as error:
        message = _(
            "%(name)s is damaged or not laid out as its format requires (%(error)s). Copy or "
            "export it again."
        )
        raise DataError(message % {"name": name, "error": cause_of(error)}) from error


def part_of(data: memoryview, start: int, length: int) -> memoryview:
    """A slice would count back from the end, or be shorter than asked for."""
    if min(start, length) < 0 or start + length > len(data):
        raise ValueError(_("a part of it lies outside the file"))
    return data[start : start + length]


def item_of(items: Sequence[Any], index: int) -> Any:
    """Python would count a negative index from the end."""
    if index < 0:
        raise IndexError(index)
    return items[index]


def inflated_start(data: memoryview, limit: int) -> bytes:
    """At most `limit` bytes of a zlib stream, which must not break off before that."""
    inflater = zlib.decompressobj()
    # Deflate hardly lengthens anything, and the rest of a large file stays unread.
    start = inflater.decompress(data[: 2 * limit + 1024], limit)
    if len(start) < limit and not inflater.eof:
        raise ValueError(_("it ends early"))
    return start


def wrong_start() -> ValueError:
    return ValueError(_("it does not begin as this kind of tile does"))


@dataclass
class Outline:
    """What a root document says of its data."""

    version: str
    extent: Bounds | None
    crs: str
    is_point_cloud: bool = False
    warnings: list[str] = field(default_factory=list)


class Format:
    model_type: str
    label: str
    companions: tuple[str, ...] = ()
    """Suffixes of files that clients ask for though no document names them."""

    def alias(self, name: str) -> str:
        return without_suffix(name)

    def roots(self, names: Sequence[str], head: Callable[[str], bytes]) -> list[str]:
        """The files that may be root documents. `head` gives the first bytes of a file."""
        raise NotImplementedError

    def outline(self, files: Inventory, root: Member) -> Outline:
        raise NotImplementedError

    def visit(self, crawl: "Crawl", member: Member) -> None:
        """Pass each reference in a file to `crawl.follow`."""
        raise NotImplementedError

    def capabilities(self, package: "Package", name: str, locate: Locate) -> dict[str, Any]:
        """The document of tables 33 to 36 for the layer `name`."""
        raise NotImplementedError


def shallowest(names: Sequence[str]) -> list[str]:
    depth = min((name.count("/") for name in names), default=0)
    return [name for name in names if name.count("/") == depth]


def degrees_extent(west: float, south: float, east: float, north: float) -> Bounds | None:
    """None for numbers that are not degrees, or that only say that the place is unknown."""
    west, east = float(west), float(east)
    if 180 < west - east < 360 and west <= 180 and east >= -180:
        east += 360
    west, east = sorted((west, east))
    south, north = sorted((float(south), float(north)))
    is_across = 90 < west <= 180 < east < 270 or -270 < west < -180 <= east < -90
    is_on_earth = is_across or -180.001 <= west <= east <= 180.001
    if not (is_on_earth and -90.001 <= south <= north <= 90.001 and any((west, east, north))):
        return None
    return Bounds(west, south, east, north).as_extent()
