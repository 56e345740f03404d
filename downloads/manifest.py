"""manifest.json, the description of a package (§7.4.3), shaped like A.2.4.2."""

from typing import Any

import orjson

from downloads import areas
from downloads.contents import Part
from downloads.models import Detail, DownloadTask
from realscene_core.dictionaries import ENTITY
from realscene_core.params import Params
from realscene_core.replies import SUCCESS
from realscene_core.times import format_time


def write(task: DownloadTask, details: list[Detail], parts: list[Part]) -> bytes:
    """`dataInfo` has an item for each part, and one without files for each detail that had none."""
    items = []
    for detail in details:
        asked = _asked(detail)
        own = [asked | _found(part) for part in parts if part.detail is detail]
        items += own or [asked | {"files": []}]
    data = {
        "downloadTaskId": str(task.pk),
        "downloadTaskName": task.name,
        "downloadTaskDesc": task.description,
        "downloadTaskCreateDate": format_time(task.create_date),
        "dataInfo": items,
    }
    document = {"code": 200, "data": data, "message": SUCCESS, "success": True}
    return orjson.dumps(document, option=orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY)


def _asked(detail: Detail) -> dict[str, Any]:
    area = detail.footprint
    feature = area and {
        "type": "Feature",
        "properties": {},
        "geometry": areas.as_geojson(areas.outline(area)),
    }
    item = {**detail.members, "dataRange": feature}
    if detail.data_type == ENTITY:
        item["entityInfo"] = {"classID": Params(detail.members).raw("classID")}
    return item


def _found(part: Part) -> dict[str, Any]:
    return {
        "layer": part.layer.name,
        "title": part.layer.label,
        "whole": part.extraction.whole,
        **part.extraction.info,
        "files": part.entries,
    }
