"""Decode text as users really save it: UTF-8, UTF-16 or GBK, with or without a byte-order mark."""

import codecs
import gzip
import io
import json
import re
import unicodedata
import zlib
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

import orjson
from django.utils.translation import gettext as _

from realscene_core.errors import DataError

GZIP_MAGIC = b"\x1f\x8b"
MAX_INFLATED_BYTES = 1 << 30
_WIDE_PER_STRAY = 20
_STRAYS, _HANZI = re.compile("[\udc80-\udcff]+"), re.compile("[\u4e00-\u9fff]")
_TWO_BYTES = re.compile("[\x80-\u07ff]+")
_THREE_BYTES = re.compile("[\u0800-\ud7ff\ue000-\U0010ffff]")
# These stand alone in any language: 30°, Φ300, Ω.
_SYMBOLS = re.compile("[\xa0-\xff\u0391-\u03c9]+")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(head: bytes) -> str:
    """Name the encoding of a file from its first bytes, which may end inside a character."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) > 1 and head[:2].count(0) == 1:
        return "utf-16-le" if head[0] else "utf-16-be"
    text = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(head)
    strays = len(text) - len(text.encode(errors="ignore").decode())
    # A few stray bytes do not make UTF-8 GBK. Read as UTF-8, GBK is mostly strays.
    wide = len(text) - len(text.encode("ascii", "ignore"))
    if strays * _WIDE_PER_STRAY <= wide:
        return "gb18030" if wide and is_gbk_in_disguise(text) else "utf-8"
    # Values that were cut inside a character leave a run of strays each, after whole characters.
    runs = len(_STRAYS.findall(text))
    return "utf-8" if len(_HANZI.findall(text)) > runs >= strays / 2 else "gb18030"


def is_gbk_in_disguise(text: str) -> bool:
    """Some of GBK is valid UTF-8, in which 砖 is ש and 木 is ľ: letters that make no word."""
    if _THREE_BYTES.search(text):
        return False
    odd = usual = 0
    for run in islice(_TWO_BYTES.finditer(text), 1000):
        if "\ufffd" in run[0].encode().decode("gb2312", "replace"):
            return False
        beside = text[max(run.start() - 1, 0) : run.start()] + text[run.end() : run.end() + 1]
        scripts = {unicodedata.name(each, "").partition(" ")[0] for each in run[0]}
        if any(map(str.isalpha, beside)) or (len(run[0]) > 2 and len(scripts) == 1):
            usual += 1
        elif not _SYMBOLS.fullmatch(run[0]):
            odd += 1
    return odd > usual


def decode(data: bytes) -> str:
    return data.decode(detect_encoding(data), errors="replace")


def storable(text: str) -> str:
    """Text without NULs and lone surrogates, which databases refuse."""
    return str(text).replace("\0", "").encode(errors="replace").decode()


def gunzip(data: bytes, limit: int = MAX_INFLATED_BYTES) -> bytes:
    """Inflate `data` if it is gzip, whatever its file was called."""
    if not data.startswith(GZIP_MAGIC):
        return data
    try:
        inflated = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(_("The compressed data is damaged (%s). Copy it again.") % error) from error
    if len(inflated) > limit:
        raise DataError(_("The compressed data expands past %d MB.") % (limit >> 20))
    return inflated


def load_json(data: bytes, name: str) -> Any:
    """Parse a JSON file in any of the encodings above, gzipped or not."""
    try:
        data = gunzip(data)
    except DataError as error:
        raise DataError(f"{name}: {error.message}") from error
    try:
        return orjson.loads(data)
    except orjson.JSONDecodeError:
        pass
    try:
        return json.loads(decode(data))
    except (ValueError, RecursionError) as error:
        raise not_json(name, error) from error


def not_json(name: str, cause: object) -> DataError:
    message = _("%(name)s is not valid JSON: %(error)s. Correct it there, or write it again.")
    return DataError(message % {"name": name, "error": cause})


def printable(text: str) -> str:
    """For a terminal, which a file's name must not be able to command."""
    return "".join("?" if ord(each) < 32 or 127 <= ord(each) < 160 else each for each in text)


def some(labels: Iterable[str], most: int = 3) -> str:
    """The first few different names, and how many more there are."""
    names = list(dict.fromkeys(labels))
    first = ", ".join(names[:most])
    if len(names) <= most:
        return first
    return _("%(names)s and %(count)d more") % {"names": first, "count": len(names) - most}


def counted(counts: Mapping[str, int]) -> str:
    """Each name with its count, leaving out those of none."""
    return ", ".join(f"{name} ({count})" for name, count in counts.items() if count > 0)
