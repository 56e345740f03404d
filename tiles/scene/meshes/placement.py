"""Where a model stands on the earth, from metadata.xml, a .prj file or the user's options."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from django.utils.translation import gettext as _
from lxml import etree

from catalog.georeferencing import parameters
from catalog.georeferencing.locating import Locator
from realscene_core import antimeridian, text
from realscene_core import crs as systems
from realscene_core.crs import Bounds, Floats
from realscene_core.errors import DataError, excerpt
from realscene_core.files import is_inside
from realscene_core.georeference import Georeference
from realscene_core.georeference.heights import Heights
from tiles.raster.sidecars import listing_of
from tiles.scene.meshes import sidecars
from tiles.scene.writing.frames import NOWHERE, Frame

EARTH_CENTRED = "EPSG:4978"
METADATA_NAMES = ("metadata.xml", "Metadata.xml", "MetaData.xml", "METADATA.XML", "metadata.XML")
_NO_OFFSET = (0.0, 0.0, 0.0)
_NEAR_METRES = 20_000


@dataclass(frozen=True)
class Placement:
    """Model coordinates plus `offset` are in `crs`, or else metres in the frame `local`."""

    crs: str = ""
    local: Frame = NOWHERE
    offset: tuple[float, ...] = _NO_OFFSET
    scale: float = 1.0
    heading: float = 0.0
    lift: float = 0.0
    georeference: Georeference | None = None
    """Set by `located`."""
    heights: Heights = field(default_factory=Heights)
    is_offset_optional: bool = False
    """It comes from a file that also lies beside exports with whole coordinates."""

    @property
    def is_placed(self) -> bool:
        return bool(self.crs) or self.local != NOWHERE

    @property
    def is_geocentric(self) -> bool:
        return bool(self.crs) and systems.is_geocentric(self.crs)

    def to_ecef(self, points: Floats) -> Floats:
        """For a model with no place, its own metres."""
        points = self._turned(points) + self.offset
        if not self.crs:
            points[:, 2] += self.lift + self._local_lifts(points)
            return self.local.to_ecef(points)
        x, y, z = points.T
        if self.is_geocentric and not (self.georeference and self.georeference.pipeline):
            return points * (1 + self.lift / np.linalg.norm(points, axis=1, keepdims=True))
        if self.is_geocentric:
            x, y, z = systems.from_geocentric(self.crs, x, y, z)
        elif not systems.is_geographic(self.crs):
            z = z * systems.metres_per_unit(self.crs)
        with np.errstate(invalid="ignore"):
            degrees = systems.transform(self.georeference or self.crs, systems.CGCS2000, x, y)
            return systems.to_ecef(*degrees, z + self.lift + self.heights.lift(*degrees))

    def _turned(self, points: Floats) -> Floats:
        sine, cosine = math.sin(math.radians(self.heading)), math.cos(math.radians(self.heading))
        return points @ (np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]]) * self.scale)

    def _local_lifts(self, points: Floats) -> Floats | float:
        if self.local == NOWHERE or not self.heights.geoid:
            return 0
        east, north = points.T[:2] / systems.METRES_PER_DEGREE
        shrink = max(math.cos(math.radians(self.local.latitude)), 0.01)
        return self.heights.lift(self.local.longitude + east / shrink, self.local.latitude + north)

    def check(self, points: Floats, name: str) -> None:
        """Refuse coordinates that contradict the coordinate system."""
        self.located(points, name, Locator())

    def located(self, points: Floats, name: str, locator: Locator) -> "Placement":
        """With the operation for a file, of which these are some points."""
        if not self.crs:
            return self
        points, offset = self._turned(points), self.offset
        if self.is_offset_optional and math.isclose(
            np.median(points[:, 1]), offset[1], rel_tol=0.1
        ):
            offset = _NO_OFFSET
            message = _(
                "Its coordinates are whole already, so the offset file beside it is not added. To "
                "add an offset, give it (--option origin=x,y,z)."
            )
            locator.note(message, name)
        crs, (x, y, z) = self.crs, (points + offset).T
        if self.is_geocentric:
            crs, (x, y, z) = systems.geographic_of(crs), systems.from_geocentric(crs, x, y, z)
            if abs(np.median(z)) > _NEAR_METRES:
                message = _("The coordinates of %(name)s are not on the earth in %(crs)s.")
                raise DataError(message % {"name": name, "crs": systems.label(self.crs)})
        elif _lacks_origin(crs, x, y) and not locator.is_plane(crs):
            message = _(
                "The coordinates of %s lie around zero and do not fit a zone, so its origin is "
                "missing. Put its metadata.xml or _offset.xyz file beside it, or give it (--option "
                "origin=x,y,z)."
            )
            raise DataError(message % name)
        bounds = Bounds(float(x.min()), float(y.min()), float(x.max()), float(y.max()))
        bounds = Bounds.around(x, y) if systems.is_geographic(crs) else bounds
        return replace(
            self, offset=offset, georeference=locator.place(crs, bounds, name).georeference
        )


def _lacks_origin(crs: str, x: Floats, y: Floats) -> bool:
    """Zero of Gauss-Kruger and UTM lies on the equator, far outside their zones."""
    projection = systems.horizontal(systems.definition(crs)).coordinate_operation
    is_zoned = projection and any(
        each.name == "False easting" and each.value % 1e6 == 500_000 for each in projection.params
    )
    return bool(is_zoned and max(abs(np.median(x)), abs(np.median(y))) < _NEAR_METRES)


def parse_origin(value: str) -> tuple[float, ...]:
    """Two or three numbers; a missing height is 0."""
    try:
        numbers = tuple(map(float, re.split(r"[\s,，;；]+", value.strip())))
    except ValueError:
        numbers = ()
    if len(numbers) not in (2, 3) or not all(abs(number) < 1e9 for number in numbers):
        message = _("%s is not an origin. Give x,y,z or longitude,latitude,height.")
        raise DataError(message % excerpt(value))
    return (*numbers, 0.0)[:3]


def placement_of(
    model: Path, root: Path, options: Mapping[str, Any], locator: Locator | None = None
) -> Placement:
    """`options` are cleaned. Those that are set win over the files around the model."""
    locator = locator or Locator(parameters.of_options(options))
    system, origin = _in_metadata(model, root)
    written = ""
    if not system:
        system, written = sidecars.stated(sidecars.find(model, partial(_sidecars_in, root)))
        origin = parse_origin(written) if written else origin
    stated = parse_origin(options["origin"]) if "origin" in options else None
    if system.upper().startswith(("LOCAL", "ENGCRS")):
        system = ""
    if locator.stated:
        system = locator.stated
    elif stated and _is_degrees(*stated[:2]) and not locator.given.shifts:
        system = systems.CGCS2000
    elif not (system := system or locator.fallback) and locator.given.shifts:
        raise locator.explained(systems.missing(model.name))
    elif stated and not system:
        message = _("The origin is not a longitude and latitude, so give its coordinate system.")
        raise DataError(message)
    return replace(
        _placement(system, stated or origin, locator, model.name),
        scale=options.get("scale", 1.0),
        heading=options.get("heading", 0.0),
        lift=options.get("height_offset", 0.0),
        is_offset_optional=bool(written and not stated),
    )


def _placement(
    system: str, origin: tuple[float, ...] | None, locator: Locator, name: str
) -> Placement:
    def frame(crs: str, longitude: float, latitude: float, height: float) -> Placement:
        if 180 < abs(longitude) <= 360:
            longitude = float(antimeridian.nearest(longitude))
        _frame(longitude, latitude, height)
        georeference, extent = locator.place(crs, Bounds(*(longitude, latitude) * 2), name)
        return Placement(local=_frame(*extent.centre, height), georeference=georeference)

    offset = origin or _NO_OFFSET
    if system.upper().startswith("ENU:"):
        latitude, longitude, height = parse_origin(system[4:])
        return replace(frame(systems.WGS84, longitude, latitude, height), offset=offset)
    if not system:
        return Placement()
    crs = systems.resolve_source(system)
    if systems.is_geographic(crs) and any(offset):
        return frame(crs, *offset)
    return Placement(crs, offset=offset)


def _is_degrees(longitude: float, latitude: float) -> bool:
    return abs(longitude) <= 180 and abs(latitude) <= 90


def _frame(longitude: float, latitude: float, height: float) -> Frame:
    if not _is_degrees(longitude, latitude):
        message = _("The origin's longitude %(x)g and latitude %(y)g are not on the earth.")
        raise DataError(message % {"x": longitude, "y": latitude})
    return Frame(longitude, latitude, height)


def _in_metadata(model: Path, root: Path) -> tuple[str, tuple[float, ...] | None]:
    """The system and origin in the nearest metadata.xml. A local survey's may name no system."""
    origin = None
    for folder in model.parents:
        if not folder.is_relative_to(root):
            break
        for path in (folder / name for name in METADATA_NAMES):
            if path.is_file() and is_inside(path, root):
                if (found := _read_metadata(path))[0]:
                    return found
                origin = origin or found[1]
    return "", origin


def _sidecars_in(root: Path, folder: Path) -> list[Path]:
    if not (folder.is_relative_to(root) and folder.is_dir()):
        return []
    names = listing_of(folder).names
    found = (folder / name for name in names if name.lower().endswith((".prj", ".xyz", ".txt")))
    return [file for file in found if file.is_file() and is_inside(file, root)]


def _read_metadata(path: Path) -> tuple[str, tuple[float, ...] | None]:
    # The declared encoding is often wrong once someone has edited the file.
    parser = etree.XMLParser(encoding="utf-8", resolve_entities=False, remove_comments=True)
    try:
        document = etree.fromstring(text.decode(path.read_bytes()).strip().encode(), parser)
    except etree.XMLSyntaxError as error:
        message = _(
            "%(name)s is not valid XML near line %(line)d. Correct it in a text editor, or copy it "
            "again."
        )
        raise DataError(message % {"name": path.name, "line": error.lineno or 1}) from None
    system, origin = (
        " ".join(map(str, document.xpath(f"(//*[local-name()='{tag}'])[1]//text()"))).strip()  # type: ignore[arg-type]
        for tag in ("SRS", "SRSOrigin")
    )
    return system, parse_origin(origin) if origin else None
