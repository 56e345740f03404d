"""Notice a saved system, its control points or a geoid in data that would give them away."""

import filecmp
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from django.conf import settings
from django.utils.translation import gettext as _

from catalog import storage
from catalog.georeferencing import control_points, saved_systems
from catalog.georeferencing.control_points import Pairs
from catalog.georeferencing.fields import CONFIDENTIAL_FILES
from catalog.kinds import Facts
from catalog.survey.claims import Pool
from realscene_core import crs as systems
from realscene_core import zones
from realscene_core.errors import DataError
from realscene_core.evidence import same_system
from realscene_core.georeference import Georeference, Method

_TABLES = (".csv", ".tsv", ".txt", ".xls", ".xlsx", ".xlsm")
_LARGEST_TABLE = 64 << 10


def files_in(pool: Pool, options: Mapping[str, Any]) -> Iterator[Path]:
    """They, and copies of them, would otherwise be published as points or as a DEM."""
    named = [
        storage.resolve(str(options[name])) for name in CONFIDENTIAL_FILES if options.get(name)
    ]
    for file in [*named, Path(settings.GEOID or "")]:
        for other in pool.with_suffix(file.suffix.lower()) if file.suffix else ():
            with suppress(OSError):
                if filecmp.cmp(file, other, shallow=False):
                    yield other
    stored = (each.control_points for each in saved_systems.every() if each.control_points)
    known = {point for each in stored for point in _points(Pairs.from_json(each))}
    for file in pool.with_suffix(*_TABLES) if known else ():
        with suppress(OSError, DataError):
            if file.stat().st_size < _LARGEST_TABLE and known & _points(control_points.read(file)):
                yield file


def _points(pairs: Pairs) -> set[tuple[float, ...]]:
    """Of the sources only, since another table may give the targets in degrees or another zone."""
    return set(map(tuple, (pairs.sources % zones.MILLION).round(6).tolist()))


def is_same_projection(crs: str, saved: Georeference) -> bool:
    """Whether files that state `crs` are in a saved system, with or without a zone's number."""
    own, theirs = zones.zone_of(crs), zones.zone_of(saved.crs)
    if own and theirs and own != theirs and own.meridian == theirs.meridian:
        crs = zones.in_zone(crs, theirs)
    return saved.method != Method.PLANE and same_system(crs, saved.crs)


def warnings_about(facts: Facts) -> Iterator[str]:
    """For data that states a closed system's own projection, and was not given its name."""
    if not facts.crs or facts.crs.startswith("EPSG:") or facts.outward_crs != facts.crs:
        return
    message = _(
        "The files state the projection of the saved system %(name)s, so downloads will show it. "
        "To keep it confidential, give --crs %(name)s."
    )
    for system in saved_systems.every():
        with suppress(DataError):
            saved = systems.find_saved(system.name)
            is_secret = saved and saved.georeference.outward and not saved.is_open
            if saved and is_secret and is_same_projection(facts.crs, saved.georeference):
                yield message % {"name": system.name}
