"""Choose the grid, row direction and path order of an XYZ or TMS folder.

Its numbers fit several readings. Options, stated bounds, the pictures and other metadata each rule
some out, and a choice among what is left is a guess that the user is told of.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from django.utils.translation import gettext as _

from realscene_core import crs as systems
from realscene_core.crs import Bounds
from realscene_core.errors import DataError
from tiles.caches import documents, seams
from tiles.caches.documents import Hints
from tiles.caches.finding import Cache, Layout
from tiles.caches.scheme import Places, Scheme, coverage_of
from tiles.mbtiles.pictures import grown
from tiles.mbtiles.tileset import GRIDS

_CHINA = Bounds(73, 3, 135.5, 54)
# Some tools write tiles past the grid's edge; half of them there means another grid.
_LEAST_SHARE = 0.6


class Placement(NamedTuple):
    scheme: Scheme
    places: Places
    """For each of the cache's files."""
    stated_bounds: Bounds | None
    """In the scheme's CRS."""
    warnings: list[str]


@dataclass
class _Reading:
    scheme: Scheme
    is_swapped: bool
    share: float
    """Of the tiles, those that lie on the earth."""
    box: Bounds
    """Of the finest level, in the scheme's CRS."""
    span: float

    @property
    def settings(self) -> dict[str, str]:
        rows, order = "tms" if self.scheme.is_upward else "xyz", "zyx" if self.is_swapped else "zxy"
        return {"grid": self.scheme.name, "rows": rows, "order": order}

    @property
    def label(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.settings.items() if value)

    @property
    def centre(self) -> tuple[float, float]:
        x, y = systems.transform(self.scheme.crs, systems.CGCS2000, *self.box.centre)
        return float(x), float(y)

    def stated_bounds(self, hints: Hints) -> Bounds | None:
        if hints.bounds is None or hints.scheme:
            return hints.bounds if hints.scheme and not self.scheme.name else None
        box = systems.transform_bounds(systems.WGS84, self.scheme.crs, hints.bounds, steps=2)
        return box and self.scheme.on_earth(box)

    def agreement(self, hints: Hints) -> int:
        """With the stated bounds: 0 if apart, 1 if they overlap, 2 inside them, 3 the same."""
        stated = self.stated_bounds(hints)
        if stated is None or not grown(self.box, -self.span * 1e-6).intersection(stated):
            return 0
        outer, reach = grown(stated, self.span), grown(self.box, self.span / 2)
        if outer.union(self.box) != outer:
            return 1
        return 3 if reach.union(stated) == reach else 2


def place(cache: Cache, stated: Mapping[str, str]) -> Placement:
    """`stated` holds the options `grid`, `rows`, `order` and a resolved `crs`."""
    hints = documents.hints_in(cache.documents)
    warnings, name = hints.warnings, cache.top.name
    left = _allowed(cache, hints, stated)
    left = _best(left, lambda each: each.agreement(hints))
    if len({(each.is_swapped, each.scheme.is_upward) for each in left}) > 1:
        left = _by_pictures(cache, left)
    said = {"rows": hints.rows, "order": hints.order}
    left = _best(left, lambda each: len(said.items() & each.settings.items()))
    if hints.crs:
        left = _best(left, lambda each: _is_alike(each.scheme.crs, hints.crs))
    chosen = max(left, key=_likelihood)
    longitude, latitude = chosen.centre
    names = {"name": name, "reading": chosen.label, "longitude": longitude, "latitude": latitude}
    if len(left) > 1:
        message = _(
            "Nothing in %(name)s settles how its tiles are numbered. They were taken as "
            "%(reading)s, which puts them at longitude %(longitude).3f, latitude %(latitude).3f. "
            "If that is wrong, state the options grid, rows and order."
        )
        warnings.append(message % names)
    elif (chosen.stated_bounds(hints) and not chosen.agreement(hints)) or any(
        value not in ("", chosen.settings[key]) for key, value in said.items() if key not in stated
    ):
        message = _(
            "The metadata of %(name)s disagrees with its tiles. They were taken as %(reading)s, "
            "which puts them at longitude %(longitude).3f, latitude %(latitude).3f. If that is "
            "wrong, state the options grid, rows and order."
        )
        warnings.append(message % names)
    places = _ordered(cache.places, chosen.is_swapped)
    return Placement(chosen.scheme, places, chosen.stated_bounds(hints), warnings)


def _allowed(cache: Cache, hints: Hints, stated: Mapping[str, str]) -> list[_Reading]:
    """The readings that the options and the numbers allow, the more usual first."""
    readings = []
    for is_swapped in (False, True):
        places = _ordered(cache.places, is_swapped)
        for scheme in _schemes(cache, hints, stated):
            held = places[scheme.holds(places)]
            if len(held) > _LEAST_SHARE * len(places):
                level = int(held[:, 0].max())
                box = scheme.box(level, coverage_of(held[held[:, 0] == level])[level])
                share = len(held) / len(places)
                readings.append(_Reading(scheme, is_swapped, share, box, scheme.spans[level]))
    allowed = [
        each
        for each in readings
        if all(stated.get(key, value) == value for key, value in each.settings.items())
    ]
    if not allowed:
        message = _("The tiles in %s lie outside the grid. Choose the right grid.")
        raise DataError(message % cache.top.name)
    return allowed


def _schemes(cache: Cache, hints: Hints, stated: Mapping[str, str]) -> Iterator[Scheme]:
    crs = stated.get("crs", "")
    if hints.scheme and "grid" not in stated and cache.layout == Layout.PICTURES:
        yield replace(hints.scheme, crs=crs or hints.scheme.crs or no_crs(cache))
        return
    known = crs or ("" if "grid" in stated else hints.crs)
    is_standard = known in ("", systems.WEB_MERCATOR, systems.CGCS2000, systems.WGS84)
    if not (is_standard or (systems.is_geographic(known) and cache.layout == Layout.PICTURES)):
        message = _(
            "Nothing in %(name)s gives the origin and resolutions of its tiles in %(crs)s. Put "
            "its tilemapresource.xml beside the levels, or publish the data it was cut from."
        )
        raise DataError(message % {"name": cache.top.name, "crs": systems.label(known)})
    crs = crs if is_standard else known
    for grid in GRIDS.values():
        if crs and not _is_alike(grid.crs, crs):
            continue
        for is_upward in (False, True):
            yield replace(Scheme.of(grid, is_upward), crs=crs or grid.crs)
        if grid.first_level:
            # gdal2tiles --xyz counts down from the top of a square that stands on the south pole.
            yield replace(Scheme.of(grid), crs=crs or grid.crs, y=270)


def no_crs(cache: Cache) -> str:
    message = _(
        "%s names no coordinate system that is known. Give one, such as EPSG:4547 (--crs on the "
        "command line)."
    )
    raise DataError(message % cache.top.name)


def _ordered(places: Places, is_swapped: bool) -> Places:
    return places[:, (0, 2, 1)] if is_swapped else places


def _is_alike(crs: str, other: str) -> bool:
    return crs == other or (systems.is_geographic(crs) and systems.is_geographic(other))


def _best(readings: list[_Reading], merit: Callable[[_Reading], float]) -> list[_Reading]:
    most = max(map(merit, readings))
    return [each for each in readings if merit(each) == most]


def _by_pictures(cache: Cache, readings: list[_Reading]) -> list[_Reading]:
    if cache.layout != Layout.PICTURES:
        return readings
    possible = seams.possible_orientations(cache)
    return _best(readings, lambda each: (each.is_swapped, each.scheme.is_upward) in possible)


def _likelihood(reading: _Reading) -> tuple[bool, bool, float]:
    """A map of just the whole earth, or else one in China."""
    world = reading.scheme.world or systems.WORLD
    is_whole = all(abs(a - b) < reading.span / 4 for a, b in zip(reading.box, world, strict=True))
    is_in_china = _CHINA.intersection(Bounds(*reading.centre, *reading.centre)) is not None
    return is_whole, is_in_china, reading.share
