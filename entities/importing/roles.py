"""Which column plays which role, by the standard's names, common ones, and the user's choice."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

from django.utils.translation import gettext_lazy as _

from realscene_core import angles, labels
from realscene_core import crs as systems

NOT_USED = "-"
OPTION_PREFIX = "field_"

ENTITY_ROLES: dict[str, tuple[Any, str]] = {
    "entityID": (
        _("Identity code"),
        "地理实体空间身份编码 空间身份编码 身份编码 地理实体编码 实体编码 实体标识码 实体ID "
        "entityCode STBM",
    ),
    "entityName": (_("Entity name"), "地理实体名称 实体名称 名称 name 地名 名字 MC STMC"),
    "classID": (
        _("Class code"),
        "地理实体分类代码 实体分类代码 分类代码 分类编码 分类码 类别代码 classCode CLASID FLDM",
    ),
    "className": (_("Class name"), "地理实体分类名称 实体分类名称 分类名称 类别名称 FLMC"),
    "alias": (_("Alias"), "地理实体别名 实体别名 别名"),
    "address": (_("Street address"), "地址 详细地址 坐落 addr DZ"),
    "locationID": (_("Location code"), "位置码 locationCode"),
    "bornTime": (_("Came into being"), "产生时间 entityStartTime"),
    "endTime": (_("Ceased to exist"), "消亡时间 entityEndTime entTime"),
    "updateStatus": (_("Update status"), "更新状态"),
    "updateDate": (_("Update time"), "更新时间 更新日期 updateTime"),
    "relProperties": (_("Attached properties"), "挂接属性信息 挂接属性"),
    "primitiveType": (
        _("Primitive type"),
        "polymorphicType 地理实体空间数据形态 空间数据形态 图元类型 图元类别",
    ),
    "dateTime": (_("Capture time"), "空间数据采集时间 采集时间 采集日期 captureTime"),
    "tilesUrl": (_("Link to 3D tiles"), "三维瓦片地址 模型地址"),
    "rawData": (_("Raw file"), "原始数据 原始文件 rawFile"),
    "height": (_("Height"), "高度 建筑高度 房屋高度 楼高 measuredHeight buildingHeight GD"),
}
GEOMETRY_ROLES: dict[str, tuple[Any, str]] = {
    "wkt": (_("Geometry as WKT"), "geometry geom theGeom shape 几何 图形 空间数据图形"),
    "x": (
        _("Longitude or easting"),
        "longitude lon lng long 经度 东经 东坐标 easting 横坐标 x坐标 坐标x pointX JD "
        "大地经度 经度L 大地经度L 经度E 横坐标Y 东坐标Y",
    ),
    "y": (
        _("Latitude or northing"),
        "latitude lat 纬度 北纬 北坐标 northing 纵坐标 y坐标 坐标y pointY WD "
        "大地纬度 纬度B 大地纬度B 纬度N 纵坐标X 北坐标X",
    ),
    "z": (_("Elevation"), "elevation altitude 高程 海拔 z坐标 坐标z pointZ"),
}
RELATION_ROLES: dict[str, tuple[Any, str]] = {
    "sourceID": (
        _("Relation: from entity"),
        "source from fromID sourceEntityID fromEntityID sourceEntity subject 源实体 源实体编码 "
        "源实体ID 主实体 主实体编码 起始实体 起始实体编码 起点实体 起点 源",
    ),
    "targetID": (
        _("Relation: to entity"),
        "target to toID targetEntityID toEntityID targetEntity relatedEntityID relatedID "
        "relEntityID relationEntityID object 目标实体 目标实体编码 目标实体ID 关联实体 "
        "关联实体编码 关联实体ID 终止实体 终止实体编码 终点实体 终点 目标",
    ),
    "relationType": (
        _("Relation: type"),
        "关系类型 实体关系分类 关系代码 关系类型代码 关系 relation relType type 类型",
    ),
    "relationName": (_("Relation: name"), "关系名称 实体关系分类名称"),
}
_CLASS_ROLES: dict[str, tuple[Any, str]] = {
    "parentID": ("", "parentClassID parentCode parent 上级分类代码 父类代码 上级代码"),
}
OFFERED = ENTITY_ROLES | GEOMETRY_ROLES | RELATION_ROLES
_UNIT = re.compile(r"\(.*\)$|[\s_*-]")


def _plain(name: str) -> str:
    return _UNIT.sub("", unicodedata.normalize("NFKC", name).strip()).lower()


def _cut(names: list[str], encoding: str) -> list[str]:
    """A Shapefile cuts names to ten bytes."""
    return [_plain(name.encode(encoding)[:10].decode(encoding, "ignore")) for name in names]


_FULL = {role: [role, *names.split()] for role, (_l, names) in (OFFERED | _CLASS_ROLES).items()}
_IN_UTF8 = Counter(name for names in _FULL.values() for name in set(_cut(names, "utf-8")))


def _spellings(names: list[str]) -> list[str]:
    """The best first. What is left of the longest names would not tell one role from another."""
    in_gbk = _cut([name for name in names if "地理实体分类" not in name], "gb18030")
    in_utf8 = [name for name in _cut(names, "utf-8") if _IN_UTF8[name] == 1]
    return list(dict.fromkeys([*map(_plain, names), *in_gbk, *in_utf8]))


_SPELLINGS = {role: _spellings(names) for role, names in _FULL.items()}
_KNOWN = {name for names in _SPELLINGS.values() for name in names}


_PLACING = ("wkt", "x", "y")
_IN_DEGREES = re.compile("lon|lng|lat|[经纬]|[jw]d")
_ANGLE_UNIT = re.compile(r"(?:度\W*分\W*秒|d+\.?m+s+|十进制度?|deg(?:rees?)?|度|°)\W*$|\[.*\]$")
_LETTERS = {"l": "经度", "b": "纬度"}


@lru_cache(maxsize=4096)
def _bare(heading: str) -> str:
    """A coordinate's heading without its system and its unit; "" for any other heading."""
    system = labels.named(heading)
    name = _plain(labels.without(heading)) if system else _plain(heading)
    for each in (_plain(heading), name, _ANGLE_UNIT.sub("", name).strip("/,")):
        if system or angles.says_packed(heading):
            each = _LETTERS.get(each, each)
        if any(each in _SPELLINGS[role] for role in _PLACING):
            return each
    return ""


def is_known(heading: str) -> bool:
    return _plain(heading) in _KNOWN or (len(heading) < 40 and bool(_bare(heading)))


def is_axis(heading: str) -> bool:
    return _bare(heading) in _SPELLINGS["x"] + _SPELLINGS["y"]


def chosen(options: Mapping[str, Any]) -> dict[str, str]:
    """The columns that the user named, by role."""
    named = {role: options.get(OPTION_PREFIX + role) for role in OFFERED}
    return {role: str(column) for role, column in named.items() if column}


def find(column: str, columns: Iterable[str]) -> str | None:
    """A column that the user named, in its own case."""
    matches = (name for name in columns if name.lower() == column.lower())
    return min(matches, key=lambda name: name != column, default=None)


def assign(
    columns: Iterable[str],
    choices: Mapping[str, str],
    crs: str = "",
    notes: Mapping[str, Sequence[str]] | None = None,
    aliases: Mapping[str, str] | None = None,
) -> dict[str, str]:
    """Columns by role. A choice holds for the tables that have its column.

    A column's alias counts for the roles that no column's name asks for.
    """
    columns = list(columns)
    by_alias = {alias: name for name, alias in (aliases or {}).items() if name in columns}
    mapping = _by_names(columns, choices, crs, notes or {})
    unmet = {role for role, each in choices.items() if not find(each, columns)}
    free = [alias for alias, name in by_alias.items() if name not in mapping.values()]
    for role in unmet:
        if alias := find(choices[role], by_alias):
            mapping[role] = by_alias[alias]
    for role, alias in _by_names(free, choices, crs, {}).items() if free else ():
        if by_alias[alias] not in mapping.values():
            mapping.setdefault(role, by_alias[alias])
    return {role: mapping[role] for role in _SPELLINGS if role in mapping}


def _by_names(
    columns: list[str], choices: Mapping[str, str], crs: str, notes: Mapping[str, Sequence[str]]
) -> dict[str, str]:
    mapping = {role: name for role, each in choices.items() if (name := find(each, columns))}
    free = {_plain(name): name for name in reversed(columns) if name not in mapping.values()}
    mapping |= _placing(columns, mapping, choices, crs, notes)
    for role, spellings in _SPELLINGS.items():
        if role not in (*mapping, *_PLACING) and choices.get(role) != NOT_USED:
            if role == "entityName":
                spellings = spellings + [name for name in free if re.fullmatch(r"name\d+", name)]
            if name := next((free[each] for each in spellings if each in free), None):
                mapping[role] = name
    return mapping


def _placing(
    columns: list[str],
    taken: Mapping[str, str],
    choices: Mapping[str, str],
    crs: str,
    notes: Mapping[str, Sequence[str]],
) -> dict[str, str]:
    """Of coordinates in several systems, the true ones that suit `crs`, and both of one system."""
    # Under headings that span them, the same names come again and are numbered.
    bare = {c: _bare(re.sub(r"_\d$", "", c) if notes.get(c) else c) for c in columns}
    system = {
        column: next(filter(None, map(labels.named, [column, *notes.get(column, ())])), "")
        for column in columns
        if bare[column] or column in taken.values()
    }

    def candidates(role: str) -> list[str]:
        if role in taken or choices.get(role) == NOT_USED:
            return [taken[role]] if role in taken else []
        found = (c for c in system if bare[c] in _SPELLINGS[role] and c not in taken.values())
        return sorted(found, key=lambda column: _SPELLINGS[role].index(bare[column]))

    def rank(pair: tuple[str, ...]) -> tuple[bool, ...]:
        named = {system[column] for column in pair}
        in_degrees = bool(_IN_DEGREES.search(bare[pair[0]]))
        is_unsuited = in_degrees != (not crs or systems.is_geographic(crs))
        others = named - {labels.of_crs(crs)}
        is_displaced = bool(named & {*labels.DISPLACED})
        # Among columns that name no system, the order of the spellings decides.
        is_unsuited = is_unsuited and any(system.values())
        return is_displaced, len(named) > 1, is_unsuited, any(others), bool(others)

    xs, ys = candidates("x"), candidates("y")
    pair = min(((x, y) for x in xs for y in ys), key=rank, default=())
    text = min(((column,) for column in candidates("wkt")), key=rank, default=())
    if pair and text and not taken.keys() & {*_PLACING} and rank(pair)[0] != rank(text)[0]:
        pair, text = ((), text) if rank(pair)[0] else (pair, ())
    return dict(zip("xy", pair, strict=False)) | dict(zip(["wkt"], text, strict=False))
