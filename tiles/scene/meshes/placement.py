"""Where a model stands on the earth, from metadata.xml, a .prj file or the user's options."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from django.utils.translation import gettext as _
from lxml import etree
from pyproj.exceptions import ProjError

from catalog.sources import sidecar
from realscene_core import crs as systems
from realscene_core import text
from realscene_core.crs import Bounds, Floats
from realscene_core.errors import DataError, excerpt
from realscene_core.files import is_inside
from tiles.scene.writing.frames import NOWHERE, Frame

EARTH_CENTRED = "EPSG:4978"
METADATA_NAMES = ("metadata.xml", "Metadata.xml", "MetaData.xml", "METADATA.XML", "metadata.XML")


@dataclass(frozen=True)
class Placement:
    """Model coordinates plus `offset` are in `crs`, or else metres in the frame `local`."""

    crs: str = ""
    local: Frame = NOWHERE
    offset: tuple[float, ...] = (0.0, 0.0, 0.0)
    scale: float = 1.0
    heading: float = 0.0
    lift: float = 0.0

    @property
    def is_placed(self) -> bool:
        return bool(self.crs) or self.local != NOWHERE

    def to_ecef(self, points: Floats) -> Floats:
        """For a model with no place, its own metres."""
        sine, cosine = math.sin(math.radians(self.heading)), math.cos(math.radians(self.heading))
        turn = np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]]) * self.scale
        points = points @ turn + self.offset
        if not self.crs:
            return self.local.to_ecef(points + np.array([0, 0, self.lift]))
        if self.crs == EARTH_CENTRED:
            return points * (1 + self.lift / np.linalg.norm(points, axis=1, keepdims=True))
        x, y, z = points.T
        unit = 1 if systems.is_geographic(self.crs) else systems.metres_per_unit(self.crs)
        with np.errstate(invalid="ignore"):
            longitude, latitude = systems.transform(self.crs, systems.CGCS2000, x, y)
            return systems.to_ecef(longitude, latitude, z * unit + self.lift)

    def check(self, points: Floats, name: str) -> None:
        """Refuse coordinates that contradict the coordinate system."""
        if self.crs and self.crs != EARTH_CENTRED:
            flat = (points * self.scale + self.offset)[:, :2]
            systems.checked_extent(self.crs, Bounds(*flat.min(axis=0), *flat.max(axis=0)), name)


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


def placement_of(model: Path, root: Path, options: Mapping[str, Any]) -> Placement:
    """`options` are cleaned. Those that are set win over the files around the model."""
    system, origin = _stated_beside(model, root)
    stated = parse_origin(options["origin"]) if "origin" in options else None
    if "crs" in options:
        system = options["crs"]
    elif stated and _is_degrees(*stated[:2]):
        system = systems.CGCS2000
    elif stated and not system:
        message = _("The origin is not a longitude and latitude, so give its coordinate system.")
        raise DataError(message)
    return replace(
        _placement(system, stated or origin),
        scale=options.get("scale", 1.0),
        heading=options.get("heading", 0.0),
        lift=options.get("height_offset", 0.0),
    )


def _placement(system: str, origin: tuple[float, ...] | None) -> Placement:
    offset = origin or (0.0, 0.0, 0.0)
    if system.upper().startswith("ENU:"):
        latitude, longitude, height = parse_origin(system[4:])
        return Placement(local=_frame(longitude, latitude, height), offset=offset)
    if not system or system.upper().startswith(("LOCAL", "ENGCRS")):
        return Placement()
    if system.upper() == EARTH_CENTRED:
        return Placement(EARTH_CENTRED, offset=offset)
    crs = systems.resolve(system)
    try:
        systems.transform(crs, systems.CGCS2000, 0, 0)
    except ProjError:
        message = _("%s is not a known coordinate system; give an EPSG code such as EPSG:4490.")
        raise DataError(message % excerpt(system)) from None
    if systems.is_geographic(crs) and any(offset):
        longitude, latitude = map(float, systems.transform(crs, systems.CGCS2000, *offset[:2]))
        return Placement(local=_frame(longitude, latitude, offset[2]))
    return Placement(crs, offset=offset)


def _is_degrees(longitude: float, latitude: float) -> bool:
    return abs(longitude) <= 180 and abs(latitude) <= 90


def _frame(longitude: float, latitude: float, height: float) -> Frame:
    if not _is_degrees(longitude, latitude):
        message = _("The origin's longitude %(x)g and latitude %(y)g are not on the earth.")
        raise DataError(message % {"x": longitude, "y": latitude})
    return Frame(longitude, latitude, height)


def _stated_beside(model: Path, root: Path) -> tuple[str, tuple[float, ...] | None]:
    """The system and origin in the nearest metadata.xml, else in the model's .prj file."""
    for folder in model.parents:
        if not folder.is_relative_to(root):
            break
        for path in (folder / name for name in METADATA_NAMES):
            if path.is_file() and is_inside(path, root) and (found := _read_metadata(path))[0]:
                return found
    prj = sidecar(model, ".prj")
    return text.decode(prj.read_bytes()) if prj and is_inside(prj, root) else "", None


def _read_metadata(path: Path) -> tuple[str, tuple[float, ...] | None]:
    # The declared encoding is often wrong once someone has edited the file.
    parser = etree.XMLParser(encoding="utf-8", resolve_entities=False, remove_comments=True)
    try:
        document = etree.fromstring(text.decode(path.read_bytes()).strip().encode(), parser)
    except etree.XMLSyntaxError as error:
        message = _("%(name)s is not valid XML: %(error)s")
        raise DataError(message % {"name": path.name, "error": error.msg}) from None
    system, origin = (
        " ".join(map(str, document.xpath(f"(//*[local-name()='{tag}'])[1]//text()"))).strip()  # type: ignore[arg-type]
        for tag in ("SRS", "SRSOrigin")
    )
    return system, parse_origin(origin) if origin else None
