"""Read table 15's downloadTasks into tasks that are checked but not yet stored."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import orjson
import shapely
from django.utils.translation import gettext as _

from downloads import areas
from downloads.access import SECRET_KEY, Rights
from downloads.models import Detail, DownloadTask
from downloads.selection import find_sources
from realscene_core.dictionaries import DATA_TYPE_NAMES, DATA_TYPES, ENTITY
from realscene_core.errors import BadRequest, InvalidParameter, MissingParameter, RealsceneError
from realscene_core.geometry import bounded
from realscene_core.params import Params, not_one_of

MAX_MEMBERS = 100
MAX_NAME = 200
MAX_DESCRIPTION = 10_000
MAX_DETAIL_BYTES = 1 << 20
# Clients copy whole GetEntity requests into details, and a detail is shown to others.
_NOT_KEPT = {"service", "request", "version", "token", SECRET_KEY.lower()}


class Order(NamedTuple):
    task: DownloadTask
    details: list[Detail]


def read_orders(params: Params, rights: Rights) -> list[Order]:
    listed = _objects(params, "downloadTasks")
    orders = []
    for number, members in enumerate(listed):
        with _naming("downloadTasks", number, len(listed)):
            # A key beside the list protects every task in it that has none of its own.
            own = Params(members)
            own.update({SECRET_KEY: own.raw(SECRET_KEY) or params.raw(SECRET_KEY)})
            orders.append(read_order(own, rights))
    return orders


def read_order(
    params: Params, rights: Rights, *, range_crs: str = "", needs_range: bool = True
) -> Order:
    """`range_crs` is for the admin, where a .prj file may define a system that has no name."""
    params.required("downloadTaskName")
    task = DownloadTask(
        name=_text(params, "downloadTaskName", MAX_NAME),
        description=_text(params, "downloadTaskDesc", MAX_DESCRIPTION),
        owner_id=rights.caller.user_id,
    )
    task.set_key(_text(params, SECRET_KEY, MAX_NAME))
    if stated := params.time("downloadTaskCreateDate"):
        task.create_date = stated.replace(microsecond=0)
    if area := areas.read_area(params, "downloadTaskRange", "rangeType", crs=range_crs):
        task.area, task.range_type = area.footprint.wkb, area.format
        task.range = _storable("downloadTaskRange", area.repeated)
    listed = _objects(params, "downloadTaskDetails")
    details = []
    for number, members in enumerate(listed):
        with _naming("downloadTaskDetails", number, len(listed)):
            detail = _read_detail(task, members, params)
            _apply_box(detail)
            if needs_range and not (task.area or detail.area):
                message = _(
                    "Parameter downloadTaskRange is required unless each detail has a geometry."
                )
                raise BadRequest(message, locator="downloadTaskRange")
            detail.sources = find_sources(detail, rights)
            details.append(detail)
    selected = {each for detail in details for ids in detail.sources for each in ids}
    task.granted = [
        layer.id
        for layer in rights.layers
        if layer.id in selected and rights.caller.is_granted(layer)
    ]
    if area is None and needs_range:
        covered = bounded("geometry", shapely.union_all, [detail.footprint for detail in details])
        task.range = areas.as_geojson(areas.outline(covered))
    return Order(task, details)


def _read_detail(task: DownloadTask, members: dict[str, Any], outer: Params) -> Detail:
    detail = Detail(task=task, data_type=data_type_code(Params(members).required("dataType")))
    kept = {
        name: value
        for name, value in members.items()
        if name.lower() not in (*_NOT_KEPT, "datatype", "geometry")
    }
    own = Params({"crs": outer.raw("crs")})
    own.update(members)
    if area := areas.read_area(
        own, "geometry", "geometryFormat", as_query=detail.data_type == ENTITY
    ):
        detail.area, kept["geometry"] = area.footprint.wkb, area.repeated
    detail.members = _storable("downloadTaskDetails", {"dataType": detail.data_type, **kept})
    if len(orjson.dumps(detail.members)) > MAX_DETAIL_BYTES:
        reason = _("a detail's filters are longer than %d MB.") % (MAX_DETAIL_BYTES >> 20)
        raise InvalidParameter("downloadTaskDetails", reason)
    return detail


def _apply_box(detail: Detail) -> None:
    """A box narrows the range, or stands for one."""
    box = areas.read_box(Params(detail.members))
    if box is None:
        return
    if (footprint := detail.footprint) is not None:
        box = bounded(areas.BOX, shapely.intersection, box, footprint)
    if box.is_empty:
        raise InvalidParameter(areas.BOX, _("it lies outside the range."))
    detail.area = box.wkb


def data_type_code(text: str) -> str:
    """B.3's code from itself, its number or its name."""
    names = {name.lower(): code for code, name in DATA_TYPES.names.items()} | DATA_TYPE_NAMES
    code = names.get(text.lower(), text.zfill(3))
    if code not in DATA_TYPES.names:
        raise not_one_of("dataType", text, DATA_TYPES.codes)
    return code


def _objects(params: Params, name: str) -> list[dict[str, Any]]:
    """An array of objects. Table 19 shows a lone object for one, so that is taken too."""
    value = params.json(name)
    if value is None or value == []:
        raise MissingParameter(name)
    listed = value if isinstance(value, list) else [value]
    if not all(isinstance(member, dict) for member in listed):
        raise InvalidParameter(name, _("an array of objects is expected."))
    if len(listed) > MAX_MEMBERS:
        raise InvalidParameter(name, _("it has more than %d members.") % MAX_MEMBERS)
    return listed


def _text(params: Params, name: str, limit: int) -> str:
    text = params.text(name)
    if len(text) > limit:
        raise InvalidParameter(name, _("it is longer than %d characters.") % limit)
    return text


def _storable(name: str, value: Any) -> Any:
    """JSON allows NUL, and PostgreSQL does not. Going through JSON also turns NaN into null."""
    try:
        text = orjson.dumps(value)
    except orjson.JSONEncodeError as error:
        raise InvalidParameter(name, _("it is not valid JSON: %s") % error) from None
    if b"\\u0000" in text.replace(b"\\\\", b""):
        raise InvalidParameter(name, _("it holds a NUL character."))
    return orjson.loads(text)


@contextmanager
def _naming(name: str, number: int, count: int) -> Iterator[None]:
    """Have an error say which of several members it is about."""
    try:
        yield
    except RealsceneError as error:
        if count > 1:
            error.message = f"{name}[{number}]: {error.message}"
        raise
