"""Which tiles hold which entities and classes, for `entityId` and `classId`."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from tiles.scene.inventory import Database, new_database

FILE_NAME = "entities.sqlite"
ENTITY_COLUMNS = ("entityid", "entity_id", "空间身份编码", "实体编码", "实体标识码")
CLASS_COLUMNS = ("classid", "class_id", "分类代码", "实体分类代码")

_CLASS_CODE_LENGTH = 6
_TABLES = """
CREATE TABLE tiles (id INTEGER PRIMARY KEY, name TEXT);
CREATE TABLE entities (code TEXT, tile INTEGER);
CREATE TABLE classes (code TEXT, tile INTEGER);
"""
_INDEXES = """
CREATE INDEX entity_codes ON entities (code, tile);
CREATE INDEX class_codes ON classes (code, tile);
"""


class EntityIndexWriter:
    """A context manager that leaves no file if nothing was added."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE_NAME
        self._connection = new_database(self._path)
        self._connection.executescript(_TABLES)
        self.tile_count = 0

    def add(self, name: str, entity_ids: Iterable[str], class_ids: Iterable[str]) -> None:
        """`name` is the content's path inside the tileset."""
        execute = self._connection.executemany
        self.tile_count += 1
        execute("INSERT INTO tiles VALUES (?, ?)", [(self.tile_count, name)])
        for table, codes in (("entities", entity_ids), ("classes", class_ids)):
            rows = ((code, self.tile_count) for code in dict.fromkeys(codes) if code)
            execute(f"INSERT INTO {table} VALUES (?, ?)", rows)

    def strip_folder(self, prefix: str) -> None:
        self._connection.execute("UPDATE tiles SET name = substr(name, ?)", [len(prefix) + 1])

    def __enter__(self) -> "EntityIndexWriter":
        return self

    def __exit__(self, *exception: object) -> None:
        self._connection.executescript(_INDEXES)
        self._connection.close()
        if not self.tile_count:
            self._path.unlink()


class EntityCollector:
    """Finds the codes among the properties of a ready-made tileset's features."""

    def __init__(self, index: EntityIndexWriter, entity_column: str, class_column: str) -> None:
        self.index = index
        self._entity_columns = (entity_column.lower(),) if entity_column else ENTITY_COLUMNS
        self._class_columns = (class_column.lower(),) if class_column else CLASS_COLUMNS
        self.columns = {*self._entity_columns, *self._class_columns}
        self.found: set[str] = set()

    def collect(self, name: str, tables: Sequence[dict[str, list[Any]]]) -> None:
        self.found.update(*tables)
        entities, classes = (
            [_code(value) for t in tables for c in columns for value in t.get(c, ())]
            for columns in (self._entity_columns, self._class_columns)
        )
        if self._class_columns is CLASS_COLUMNS:
            # CityGML converters write a classId too, which is a small number of their own.
            classes = [code for code in classes if len(code) >= _CLASS_CODE_LENGTH]
        if any(entities) or any(classes):
            self.index.add(name, entities, classes)


def _code(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else str(value).strip().encode(errors="replace").decode()


def class_prefix(class_id: str) -> str:
    """What the codes of a class and its subclasses begin with: 230100 covers 230101."""
    while len(class_id) > 2 and class_id.isdecimal() and class_id.endswith("00"):
        class_id = class_id[:-2]
    return class_id


def is_in_class(code: str, class_id: str) -> bool:
    return len(code) == len(class_id) and code.startswith(class_prefix(class_id))


class EntityIndex:
    def __init__(self, path: Path) -> None:
        self._database = Database.open(path)
        self.has_classes = bool(self._database.rows("SELECT 1 FROM classes LIMIT 1"))

    def tiles_of_entity(self, code: str) -> list[str]:
        """In the order in which they were added."""
        query = "SELECT name FROM entities JOIN tiles ON id = tile WHERE code = ? ORDER BY id"
        return [name for (name,) in self._database.rows(query, code)]

    def tiles_of_class(self, class_id: str) -> list[str]:
        query = (
            "SELECT DISTINCT name FROM classes JOIN tiles ON id = tile"
            " WHERE code BETWEEN ?1 AND ?1 || char(1114111) AND length(code) = ?2 ORDER BY id"
        )
        rows = self._database.rows(query, class_prefix(class_id), len(class_id))
        return [name for (name,) in rows]
