"""What an app registers to bring a format: a data kind, and its offerings as service types."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from django import forms
from django.utils.translation import gettext as _
from shapely.geometry.base import BaseGeometry

from catalog.measures import Measures
from catalog.progress import Progress
from catalog.sources import Source
from catalog.survey.claims import Claim, Pool, by_recognition
from realscene_core import crs as systems
from realscene_core.crs import Bounds
from realscene_core.dictionaries import SERVICE_TYPES
from realscene_core.georeference import Method, describing, operations
from realscene_core.georeference.describing import Operation
from realscene_core.params import Params

if TYPE_CHECKING:
    from catalog.addresses import Addresses
    from catalog.models import Dataset, Layer

Fields = dict[str, forms.Field]
"""Form fields by name. None is required, and each cleans to a value that JSON can hold."""


@dataclass
class Facts:
    """What was found in a dataset. All but `details` is shown to the user."""

    format: str = ""
    data_type: str = ""
    crs: str = ""
    extent: Bounds | None = None
    summary: list[tuple[str, str]] = field(default_factory=list)
    # A table whose first row holds the headings.
    sample: list[list[str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # Files in the dataset's folder that the admin offers, such as a list of rejected rows.
    reports: list[str] = field(default_factory=list)
    # Loaded with every snapshot, so anything large belongs in a file.
    details: dict[str, Any] = field(default_factory=dict)
    # How the coordinates reach CGCS2000, without any parameter.
    operations: list[Operation] = field(default_factory=list)
    # Of control points: each one's name, east, north, distance, and whether it is an outlier.
    residuals: list[dict[str, Any]] = field(default_factory=list)
    # That of the source's heights; "" if it is not known.
    height_datum: str = ""

    @property
    def known_operations(self) -> list[Operation]:
        """For a kind that records none, what its coordinate system implies."""
        if self.operations or not (self.crs and self.extent) or systems.is_geocentric(self.crs):
            return self.operations
        return describing.listed([operations.unrecorded(self.crs, self.extent)])

    @property
    def unshifted(self) -> list[Operation]:
        """Those for datums whose shift is not known."""
        return [each for each in self.operations if each["method"] == Method.NONE]

    @property
    def operation_sentences(self) -> list[str]:
        known = self.known_operations
        outward = [describing.outward_sentence(each) for each in known if each["outward"]]
        return [*map(describing.sentence, known), *outward[:1]]

    @property
    def outward_crs(self) -> str:
        """The data's own system, or the one that callers get in place of a confidential one."""
        return next((each["outward"] for each in self.operations if each["outward"]), self.crs)

    @property
    def height_sentence(self) -> str:
        geoid = self.details.get("heights", {}).get("geoid")
        return self.height_datum and describing.height_sentence(self.height_datum, geoid)

    @property
    def public_crs(self) -> str:
        return systems.unbound(self.crs)

    @property
    def crs_label(self) -> str:
        return self.crs and systems.label(self.crs)

    @property
    def shown_summary(self) -> list[tuple[str, str]]:
        """Without a DEM's row for its datum, where `height_sentence` says more."""
        labels = ("Height datum", _("Height datum")) if self.details.get("heights") else ()
        return [row for row in self.summary if row[0] not in labels]

    def to_json(self) -> dict[str, Any]:
        return {**asdict(self), "extent": self.extent and list(map(float, self.extent.written))}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Facts":
        extent = stored.get("extent")
        return cls(**{**stored, "extent": Bounds.read(*extent) if extent else None})


@dataclass
class Selection:
    """The part of a dataset that a download asks for."""

    area: BaseGeometry | None
    """In CGCS2000 degrees; None for everything."""
    params: Params
    """The members of the task's detail, such as table 53's filters and `format`."""


@dataclass
class Extraction:
    files: list[Path] = field(default_factory=list)
    """What was written under the given folder; none when the area holds no data."""
    stored: dict[str, Path] = field(default_factory=dict)
    """Existing files that go into the package as they are, by their name in it."""
    whole: bool = False
    """The format cannot be cut, so this is all of the dataset."""
    info: dict[str, Any] = field(default_factory=dict)
    """Members for the manifest, such as a count."""


class DataKind:
    """How to recognise, inspect, prepare and cut one family of formats. Faults raise DataError."""

    key: str
    formats: str
    """The formats' names, for the message about unknown data."""
    data_types: tuple[str, ...]
    priority: int
    """Kinds are asked in rising order, so the more particular come first."""

    def recognise(self, source: Source, data_type: str) -> bool:
        """Whether this is ours. `data_type` is one of `data_types` if the user stated it, else "".

        ZIP files are shown packed first, and unpacked if no kind takes them so.
        """
        raise NotImplementedError

    def claim(self, pool: Pool) -> Iterable[Claim]:
        """The datasets of this kind among the files that are left.

        Each claim leaves the pool as it is yielded. `pool.set_aside` rules files out.
        """
        stated = pool.stated if pool.stated in self.data_types else ""
        return by_recognition(pool, lambda source: self.recognise(source, stated))

    def option_fields(self, dataset: "Dataset") -> Fields:
        """What the user may set in `dataset.options`. Its facts are empty if `inspect` failed."""
        return {}

    def inspect(self, dataset: "Dataset") -> Facts:
        """Look at `dataset.source` quickly, writing nothing. Options may still be raw text."""
        raise NotImplementedError

    def prepare(self, dataset: "Dataset", progress: Progress) -> Facts:
        """Make the data ready to serve (§9.2) in `dataset.folder`, and return the final facts.

        No layer reads the dataset yet. `dataset.replaces` is what its layers serve meanwhile.
        """
        raise NotImplementedError

    def merges(self, dataset: "Dataset") -> bool:
        """Whether `prepare` takes data over from `dataset.replaces`, which then must not change."""
        return False

    def measures(self, dataset: "Dataset") -> Measures:
        """The size of inspected or prepared data, of any release. It must take no time."""
        return Measures()

    def discard(self, dataset: "Dataset") -> None:
        """Remove whatever `prepare` left outside the dataset's folder, finished or not."""

    def check_selection(self, dataset: "Dataset", selection: Selection) -> bool:
        """Refuse a bad selection with a 400 before a task is made; False if it cannot match."""
        return True

    def extract(
        self, dataset: "Dataset", selection: Selection, folder: Path, progress: Progress
    ) -> Extraction:
        """Write a part of the dataset into `folder` for a download (§7)."""
        raise NotImplementedError


class Link(NamedTuple):
    key: str
    """For programs: "capabilities", "xyz", "tilejson", "style", "terrain", "tileset" and so on."""
    label: str
    url: str


class LayerSource:
    """What serves one layer. All threads share it, for as long as the layer's stamp holds."""

    def __init__(self, layer: "Layer") -> None:
        self.layer = layer


class Offering:
    """One data kind as one service type: a cell of table 1."""

    kind: str
    service_type: str

    def fits(self, dataset: "Dataset") -> bool:
        return True

    def is_default(self, dataset: "Dataset") -> bool:
        """Whether it is published when the user names no service types."""
        return True

    def option_fields(self, dataset: "Dataset") -> Fields:
        """What `build` reads from `dataset.options`."""
        return {}

    def style_fields(self, dataset: "Dataset") -> Fields:
        """What the user may set in `layer.style`, at any time."""
        return {}

    def build(self, dataset: "Dataset", folder: Path, progress: Progress) -> dict[str, Any] | None:
        """Derive what this service type alone needs into `folder`, which is to be created.

        The result is stored as `dataset.products[service_type]`; its "extent" overrides the
        dataset's, and its "warnings" are shown. Afterwards the folder is
        `dataset.product_folder(service_type)`.
        """
        return None

    def open(self, layer: "Layer") -> LayerSource:
        return LayerSource(layer)

    def links(self, layer: "Layer", addresses: "Addresses") -> list[Link]:
        """URLs to copy. The first is the directory's serviceAddress."""
        return [Link("capabilities", _("Capabilities"), addresses.capabilities(layer))]


_kinds: dict[str, DataKind] = {}
_offerings: dict[tuple[str, str], Offering] = {}


def register_kind(kind: DataKind) -> None:
    _kinds[kind.key] = kind


def register_offering(offering: Offering) -> None:
    _offerings[offering.kind, offering.service_type] = offering


def data_kind(key: str) -> DataKind:
    return _kinds[key]


def data_kinds() -> list[DataKind]:
    return sorted(_kinds.values(), key=lambda kind: kind.priority)


def offering(kind: str, service_type: str) -> Offering:
    return _offerings[kind, service_type]


def offerings() -> list[Offering]:
    return list(_offerings.values())


def offerings_for(dataset: "Dataset") -> list[Offering]:
    """Those that fit the data, in B.2's order."""
    found = (_offerings.get((dataset.kind, code)) for code in SERVICE_TYPES.codes)
    return [offering for offering in found if offering and offering.fits(dataset)]
