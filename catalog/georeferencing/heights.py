"""A dataset's height datum: settled from its options and the site's default, and recorded."""

from functools import lru_cache
from hashlib import blake2b
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from django.conf import settings
from django.utils.translation import gettext as _

from catalog import options, storage
from catalog.georeferencing import geoid_files
from catalog.georeferencing.fields import HEIGHT_OPTIONS
from catalog.kinds import Facts
from catalog.models import Dataset, Layer
from realscene_core import antimeridian
from realscene_core.crs import Bounds, Floats
from realscene_core.errors import DataError, InvalidParameter
from realscene_core.files import replacing
from realscene_core.georeference.geoid import Geoid, egm96
from realscene_core.georeference.heights import (
    DATUMS,
    EGM96,
    ELLIPSOID,
    NATIONAL,
    UNKNOWN,
    Heights,
    datum_label,
)

CHINA = Bounds(73.4, 3.5, 135.2, 53.7)
DRAWN_IN_3D = ("WTTS", "WSTS")
# An offset that comes this near the geoid's height is meant as that.
_LIKE_THE_GEOID = 3
_loaded: WeakValueDictionary[str, Geoid] = WeakValueDictionary()


def of(dataset: Dataset) -> Heights:
    """As recorded. Data that was stored without a record is served as it is."""
    record = dataset.details.get("heights", {})
    name, geoid = record.get("geoid"), None
    if name == EGM96:
        geoid = egm96()
    elif name and (geoid := _loaded.get(name)) is None:
        # It is named after its content, so the datasets of a site share one in memory.
        geoid = _loaded[name] = Geoid.load(dataset.folder / name)
    return Heights(record.get("datum", ""), geoid)


def served_datum(dataset: Dataset) -> str:
    """That of the heights in values, maps and queries; "" if it is not known."""
    return str(dataset.details.get("heights", {}).get("datum", ""))


def named(datum: str) -> dict[str, str]:
    """The member by which a reply or a manifest names a datum that is known."""
    return {"heightDatum": datum} if datum else {}


def has_heights(dataset: Dataset) -> bool:
    return bool(dataset.kind) and "geoid" in dataset.data_kind.option_fields(dataset)


def settle(dataset: Dataset, facts: Facts) -> None:
    """Complete the facts, in which a kind has set `height_datum` if the format fixes it."""
    fields = dataset.data_kind.option_fields(dataset)
    if "geoid" not in fields:
        return
    names = [name for name in (*HEIGHT_OPTIONS, "height_offset") if name in fields]
    stated = options.clean(fields, {name: dataset.options.get(name) for name in names})
    datum, geoid = _chosen(dataset, facts, stated)
    facts.height_datum = datum
    if not datum:
        facts.details.pop("heights", None)
        return
    if geoid and facts.extent:
        points = _lattice(facts.extent)
        if _is_offset_the_geoid(facts, geoid, points, stated.get("height_offset", 0)):
            datum, geoid = ELLIPSOID, None
        elif facts.details.get("has_z", True):
            _check_cover(facts, geoid, points)
    facts.details["heights"] = {"datum": datum, "geoid": _kept(geoid, dataset)}


def _chosen(dataset: Dataset, facts: Facts, stated: dict[str, Any]) -> tuple[str, Geoid | None]:
    datum, file = stated.get("height_datum", ""), stated.get("geoid")
    if facts.height_datum == ELLIPSOID:
        if file or datum not in ("", ELLIPSOID):
            facts.warnings.append(
                _("The data is earth-centred, so its heights need no datum, and none is applied.")
            )
        return ELLIPSOID, None
    if file and datum in (ELLIPSOID, UNKNOWN):
        raise InvalidParameter("geoid", _("it does not go with height_datum=%s.") % datum)
    earlier = dataset.replaces if dataset.data_kind.merges(dataset) else None
    if earlier and datum and earlier.facts.height_datum not in ("", datum):
        message = _("The layer's heights are on another datum (%s), so the two cannot be merged.")
        raise DataError(message % datum_label(earlier.facts.height_datum))
    if datum or file:
        _check_against_files(facts, datum or NATIONAL)
    if file:
        return datum or NATIONAL, _read(storage.resolve(file))
    # Data that is served, joined or corrected keeps its datum whatever the site's default is now.
    is_served = dataset.status == Dataset.Status.READY
    kept = earlier or (dataset if is_served else _corrected(dataset))
    if kept and datum in ("", kept.facts.height_datum):
        datum = kept.facts.height_datum
        if (geoid := of(kept).geoid) or datum not in (NATIONAL, EGM96):
            return datum, geoid
    datum = datum or _by_default(facts)
    if datum == NATIONAL and settings.GEOID:
        return datum, _read(Path(settings.GEOID))
    if datum and datum not in DATUMS:
        message = _(
            "The height datum %s is only noted, and heights are drawn as they are. To convert "
            "them, give its grid (--option geoid=FILE)."
        )
        facts.warnings.append(message % datum)
    return "" if datum == UNKNOWN else datum, egm96() if datum in (NATIONAL, EGM96) else None


def _corrected(dataset: Dataset) -> Dataset | None:
    """The dataset that it reads anew, unless the user has cleared an option of its heights."""
    owner = dataset.corrects
    cleared = owner.options.keys() - dataset.options.keys() if owner else set()
    return None if cleared & {*HEIGHT_OPTIONS} else owner


def _by_default(facts: Facts) -> str:
    own, default = stated_by(facts), settings.HEIGHT_DATUM
    if own and default in (NATIONAL, EGM96, ELLIPSOID):
        if own != default:
            message = _(
                "The files state their height datum (%s), which is used in place of the site's "
                "default. If they are wrong, give --option height_datum."
            )
            facts.warnings.append(message % datum_label(own))
        return own
    if own in (NATIONAL, EGM96):
        message = _(
            "The files state heights on the %(name)s, which are drawn as they are and so miss the "
            "ellipsoid by up to 65 m. To convert them, give --option height_datum=%(datum)s."
        )
        facts.warnings.append(message % {"name": datum_label(own), "datum": own})
    return str(default)


def _check_against_files(facts: Facts, datum: str) -> None:
    if (own := stated_by(facts)) and datum not in (own, UNKNOWN):
        message = _("The files state the height datum %(own)s, but %(given)s is used, as given.")
        facts.warnings.append(message % {"own": datum_label(own), "given": datum_label(datum)})


def stated_by(facts: Facts) -> str:
    """The datum that the files themselves name, if it is one of ours."""
    return str(facts.details.get("stated_heights", ""))


def _read(file: Path) -> Geoid:
    if not file.is_file():
        message = _("%s is not a file.") if file.exists() else _("%s does not exist.")
        raise DataError(message % file)
    status = file.stat()
    return _read_once(file, status.st_size, status.st_mtime_ns)


@lru_cache(maxsize=2)
def _read_once(file: Path, size: int, changed: int) -> Geoid:
    return geoid_files.read(file)


def _kept(geoid: Geoid | None, dataset: Dataset) -> str:
    if geoid is None or geoid is egm96():
        return EGM96 if geoid else ""
    content = geoid.values.tobytes() + repr((geoid.first, geoid.step, geoid.crs)).encode()
    name = f"geoid-{blake2b(content, digest_size=8).hexdigest()}.npz"
    if dataset.folder.is_dir() and not (dataset.folder / name).exists():
        with replacing(dataset.folder / name) as temporary:
            geoid.save(temporary)
    return name


def _lattice(extent: Bounds) -> tuple[Floats, Floats]:
    x, y = np.meshgrid(*(np.linspace(low, high, 33) for low, high in (extent[::2], extent[1::2])))
    return x.ravel(), y.ravel()


def _is_offset_the_geoid(
    facts: Facts, geoid: Geoid, points: tuple[Floats, Floats], offset: float
) -> bool:
    if not (np.abs(geoid.at(*points) - offset) < min(abs(offset), _LIKE_THE_GEOID)).any():
        return False
    facts.warnings.append(
        _(
            "The height offset is about the geoid's height here, so it is taken for that, and the "
            "geoid is not added again. Leave height_offset out to use the geoid."
        )
    )
    return True


def _check_cover(facts: Facts, geoid: Geoid, points: tuple[Floats, Floats]) -> None:
    """The extent has corners that hold no data, so only a build can refuse a part of it."""
    missed = np.isnan(geoid.at(*points))
    if missed.all():
        raise Heights("", geoid).outside(*Bounds(*facts.extent or ()).centre)
    if missed.any():
        facts.warnings.append(
            _("A part of the extent lies outside the geoid grid. Data there cannot be drawn in 3D.")
        )
    if geoid is not egm96() and geoid_files.is_unlike_egm96(geoid, *points):
        facts.warnings.append(
            _(
                "The geoid grid differs from EGM96 by more than 6 m here. Check that it holds the "
                "datum's height above the ellipsoid, in metres."
            )
        )


def suggested(facts: Facts) -> str:
    """What the wizard preselects."""
    if not facts.extent:
        return ""
    is_in_china = CHINA.intersection(facts.extent) == facts.extent
    return facts.height_datum or stated_by(facts) or (NATIONAL if is_in_china else "")


def clash(dataset: Dataset, datum: str | None = None, name: str = "") -> str:
    """A warning if 3D layers of the same place, other than `name`, have another datum."""
    if not (dataset.extent and has_heights(dataset)):
        return ""
    datum = dataset.facts.height_datum if datum is None else datum
    layers = Layer.objects.filter(published=True, service_type__in=DRAWN_IN_3D)
    others = {
        layer.name: layer.dataset.facts.height_datum
        for layer in layers.exclude(name=name).exclude(dataset=dataset).prefetch_related("dataset")
        if layer.extent and antimeridian.overlaps(layer.extent, dataset.extent)
        if layer.dataset.facts.height_datum != datum and has_heights(layer.dataset)
    }
    if not others:
        return ""
    message = _(
        "The height datum of this data is: %(own)s. Other 3D layers of this place differ: "
        "%(others)s. Unless each is right for its data, they will float or sink against each other."
    )

    def shown(each: str) -> str:
        return datum_label(each) if each else _("Not stated")

    listed = [f"{other} ({shown(its)})" for other, its in sorted(others.items())]
    return message % {
        "own": shown(datum),
        "others": ", ".join(listed[:5]) + " …" * (len(listed) > 5),
    }


def left_standing(name: str) -> str:
    """A warning about buildings that were stood on a DEM layer which now has other data."""
    standing = Layer.objects.filter(service_type="WSTS", dataset__options__ground=name)
    message = _("These 3D layers stand on the earlier DEM until their tiles are rebuilt: %s.")
    names = ", ".join(standing.order_by("name").values_list("name", flat=True))
    return names and message % names
