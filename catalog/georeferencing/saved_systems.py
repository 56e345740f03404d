"""Coordinate systems that an administrator has saved, wherever a CRS is asked for."""

import unicodedata
from dataclasses import replace
from pathlib import Path

import numpy as np
from django.db import DatabaseError, connection

from catalog import snapshot
from catalog.georeferencing import controlling, parameters
from catalog.georeferencing.control_points import Pairs
from catalog.georeferencing.fields import SHIFT_OPTIONS
from catalog.georeferencing.locating import Locator
from catalog.georeferencing.parameters import Parameters
from catalog.kinds import Facts
from catalog.models import CoordinateSystem, Dataset
from realscene_core import crs as systems
from realscene_core.crs import CGCS2000, Bounds
from realscene_core.georeference import Georeference, operations, saved


def key_of(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def every() -> list[CoordinateSystem]:
    return list(_by_key().values())


def _named(name: str) -> CoordinateSystem | None:
    return None if systems.is_reserved(name) else _by_key().get(key_of(name))


def _by_key() -> dict[str, CoordinateSystem]:
    def load() -> dict[str, CoordinateSystem]:
        return {key_of(each.name): each for each in CoordinateSystem.objects.all()}

    if not _has_database():
        return {}
    try:
        return snapshot.current().memo(CoordinateSystem, load)
    except DatabaseError:
        # `inspect` runs on a site that may not have been migrated.
        if CoordinateSystem._meta.db_table in connection.introspection.table_names():
            raise
        return {}


def _has_database() -> bool:
    name = connection.settings_dict["NAME"]
    return not isinstance(name, Path) or name.exists()


def parameters_named(name: str) -> Parameters | None:
    system = _named(name)
    return parameters_of(system) if system else None


def parameters_of(system: CoordinateSystem) -> Parameters:
    pairs = Pairs.from_json(system.control_points) if system.control_points else None
    found = parameters.of_values({name: getattr(system, name) for name in SHIFT_OPTIONS}, pairs)
    crs = systems.resolve(system.definition)
    return replace(found, crs=crs, title=system.name, accuracy=system.accuracy)


def tried(system: CoordinateSystem) -> tuple[Georeference, Facts]:
    """Its operation, and what there is to say about that. Raises DataError for a faulty one."""
    given, facts = parameters_of(system), Facts()
    locator = Locator(given)
    x, y = _typical_point(given, locator.is_plane(given.crs))
    georeference = locator.place(given.crs, Bounds(x, y, x, y), system.name).georeference
    locator.complete(facts)
    return georeference, facts


def _typical_point(given: Parameters, is_plane: bool) -> tuple[float, float]:
    plain = operations.unshifted(given.crs)
    if given.pairs and is_plane:
        x, y = np.median(given.pairs.sources, axis=0)
        return float(x), float(y)
    flat = systems.horizontal(systems.definition(given.crs))
    params = flat.coordinate_operation.params if flat.coordinate_operation else []
    meridian = next((each.value for each in params if "longitude" in each.name.lower()), 105)
    place = Bounds(*flat.area_of_use.bounds).centre if flat.area_of_use else (meridian, 32)
    if given.pairs:
        x, y = np.median(controlling.in_degrees(given.pairs.sources, given.crs), axis=0)
        place = float(x), float(y)
    east, north = map(float, systems.transform(CGCS2000, plain, *place))
    if given.plane is None:
        return east, north
    # The local point that lands there. Whether the shift adds a zone number shows in its size.
    dx, dy, a, b = given.plane
    east = east % 1e6 + dx // 1e6 * 1e6 if dx > 1e7 else east
    x, y = np.linalg.solve([[a, -b], [b, a]], [east - dx, north - dy])
    return float(x), float(y)


def _find(name: str) -> saved.Saved | None:
    system = _named(name)
    if system is None:
        return None
    return snapshot.current().memo(("system", system.pk), lambda: _saved(system))


def _saved(system: CoordinateSystem) -> saved.Saved:
    found = tried(system)[0]
    if found.outward:
        revision = f"{system.pk}-{system.updated_at.timestamp():.6f}"
        public = "" if found.shown else found.crs
        found = replace(found, shown=saved.stand_in(system.name, public, revision))
    return saved.Saved(found, system.is_open)


def is_outdated(dataset: Dataset) -> bool:
    """Whether the saved system that a dataset was read in has been changed since."""
    system = _named(str(dataset.options.get("crs", "")))
    return bool(system and system.updated_at > dataset.created_at)


def register() -> None:
    snapshot.watch(CoordinateSystem)
    saved.finders.append(_find)
