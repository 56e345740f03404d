"""What a raster and its sidecars each say about its place."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from lxml import etree
from rasterio.transform import Affine

from realscene_core import evidence
from realscene_core.errors import DataError
from realscene_core.evidence import Statement
from tiles.raster import sidecars
from tiles.raster.staging import text_of

Point = tuple[float, float]

_PLACING = re.compile("<(?:SRS|GeoTransform|GCPList|GeodataXform)")


class Links(NamedTuple):
    """Control points: where each is in the raster, and where on the ground."""

    sources: list[Point]
    targets: list[Point]
    crs: str = ""


class Xform(NamedTuple):
    """ArcGIS's adjustment. It starts from the coordinates in which ArcGIS showed the raster."""

    method: str
    order: int
    links: Links
    coefficients: Affine | None = None


@dataclass
class Witness:
    file: str
    transform: Affine | None = None
    crs: Statement | None = None
    gcps: Links | None = None
    xform: Xform | None = None
    is_damaged: bool = False


@dataclass
class Testimony:
    own: Witness
    size: tuple[int, int]
    is_overridable: bool = True
    """Whether ArcGIS and GDAL let an .aux.xml file override this format's own georeferencing."""
    dpi: Point | None = None
    amendments: list[Witness] = field(default_factory=list)
    """An .aux.xml file, and the like."""
    plain: list[Witness] = field(default_factory=list)
    """A world file and a .prj."""
    adjusted: Witness | None = None
    """The world file that ArcGIS writes for an adjustment: a .tfwx, and the like."""

    def hear(self, path: Path, found: dict[str, Path]) -> None:
        """Add those of a raster's sidecars, by their endings, that are text."""
        suffix = sidecars.split(path.name)[1]
        if (file := found.get(f"{suffix}.aux.xml")) and (witness := _aux_xml(file, path)):
            self.amendments.append(witness)
        if file := sidecars.world_file(found, suffix):
            self.plain.append(_world_file(file, path))
        if file := sidecars.world_file(found, suffix, is_adjusted=True):
            self.adjusted = _world_file(file, path)
        if file := sidecars.one_of(found, suffix, ".prj"):
            said = evidence.statement(file.name, _text(file, path))
            self.plain.append(Witness(file.name, crs=said))


def usable(transform: Affine) -> Affine | None:
    # Faster than Affine's own tests, which matters in the survey.
    numbers = a, b, _c, d, e, _f = numbers_of(transform)
    is_usable = a * e != b * d and numbers != (1, 0, 0, 0, 1, 0) and math.isfinite(sum(numbers))
    return transform if is_usable else None


def numbers_of(transform: Affine) -> tuple[float, float, float, float, float, float]:
    return transform.a, transform.b, transform.c, transform.d, transform.e, transform.f


def _text(file: Path, main: Path) -> str:
    try:
        return text_of(file, main)
    except (OSError, DataError):
        return ""


def _world_file(file: Path, main: Path) -> Witness:
    transform = None
    with suppress(ValueError):
        a, d, b, e, x, y = map(float, _text(file, main)[:1024].replace(",", ".").split()[:6])
        transform = usable(Affine(a, b, x - (a + b) / 2, d, e, y - (d + e) / 2))
    return Witness(file.name, transform, is_damaged=not transform)


def _aux_xml(file: Path, main: Path) -> Witness | None:
    """None for one with only statistics and the like."""
    if not _PLACING.search(text := _text(file, main)):
        return None
    witness = Witness(file.name)
    parser = etree.XMLParser(encoding="utf-8", recover=True, resolve_entities=False)
    try:
        root = etree.fromstring(text.strip().encode(), parser)
        if root is None:
            raise ValueError(file.name)
        _read_aux(root, witness)
    except (ValueError, etree.XMLSyntaxError):
        witness.is_damaged = True
    return witness


def _read_aux(root: etree._Element, witness: Witness) -> None:
    if system := root.findtext("SRS", "").strip():
        witness.crs = evidence.statement(witness.file, system)
    # ArcGIS 9 writes nothing around it.
    xform = root if root.tag == "GeodataXform" else root.find("Metadata/GeodataXform")
    if xform is not None:
        _read_xform(xform, witness)
    if numbers := root.findtext("GeoTransform"):
        c, a, b, f, d, e = map(float, numbers.split(","))
        witness.transform = usable(Affine(a, b, c, d, e, f))
    if points := root.findall("GCPList/GCP"):
        system = next(root.iterfind("GCPList")).get("Projection", "")
        witness.gcps = Links(
            [(float(each.get("Pixel", "")), float(each.get("Line", ""))) for each in points],
            [(float(each.get("X", "")), float(each.get("Y", ""))) for each in points],
            evidence.statement(witness.file, system).crs,
        )


def _read_xform(element: etree._Element, witness: Witness) -> None:
    def numbers(name: str) -> list[float]:
        return [float(each.text or "") for each in element.iterfind(f"{name}/Double")]

    def points(name: str) -> list[Point]:
        found = numbers(name)
        return list(zip(found[::2], found[1::2], strict=True))

    kinds = (str(value) for name, value in element.items() if str(name).endswith("type"))
    method = next(kinds, "PolynomialXform").rpartition(":")[2]
    stated = (element.findtext(f"SpatialReference/{tag}") for tag in ("WKT", "LatestWKID", "WKID"))
    said = next((evidence.statement(witness.file, each) for each in stated if each), None)
    if method == "IdentityXform":
        witness.crs = witness.crs or said
        return
    across, up, coefficients = numbers("CoeffX"), numbers("CoeffY"), None
    if method == "PolynomialXform" and len(across) == len(up) == 3:
        coefficients = Affine(*across[1:], across[0], *up[1:], up[0])
    links = Links(points("SourceGCPs"), points("TargetGCPs"), said.crs if said else "")
    witness.xform = Xform(
        method, int(element.findtext("PolynomialOrder") or 1), links, coefficients
    )
