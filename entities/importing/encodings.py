"""Decode a table's text value by value.

Writers cut a value at its field's width, even inside a character, and a table that was edited in
two programs can hold both UTF-8 and GBK.
"""

import codecs
import re
from collections.abc import Iterable
from contextlib import suppress

from django.utils.translation import gettext as _

from entities.importing.tables import WESTERN, are_hanzi
from realscene_core.text import is_gbk_in_disguise

UTF8, GBK = "utf-8", "gb18030"
_CHINESE = re.compile("[\u3000-\u303f\u4e00-\u9fff\uff00-\uffef]")
# In GBK these bytes would be three rare characters in a row.
_TWO_IN_UTF8 = re.compile(rb"(?:[\xe4-\xe9][\x80-\xbf]{2}){2}")


def _whole(value: bytes, encoding: str) -> tuple[str, bool] | None:
    """Its whole characters, and whether a part of one follows. None if it is not such text."""
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        return decoder.decode(value), bool(decoder.getstate()[0])
    except UnicodeError:
        return None


def encoding_of(values: Iterable[bytes], stated: str = "") -> str:
    """What is stated, unless the bytes contradict it; else UTF-8, else GBK."""
    words = [value for value in dict.fromkeys(values) if not value.isascii()][:5000]
    texts = [_whole(word, UTF8) for word in words]
    failing = texts.count(None)
    if sum(bool(text and _CHINESE.search(text[0])) for text in texts) > failing:
        return UTF8
    if stated not in ("", UTF8, *WESTERN):
        return stated
    whole = " ".join(text[0] for text in texts if text)
    if (failing or stated != UTF8) and is_gbk_in_disguise(whole):
        return GBK
    # With nothing but half a character to show, a value speaks for neither.
    if sum(bool(text and not text[0].isascii()) for text in texts) > failing or not words:
        return UTF8
    return stated if stated in WESTERN and not are_hanzi(words) else GBK


class Decoder:
    def __init__(self, encoding: str, is_chosen: bool = False) -> None:
        self.encoding = encoding
        self.other = "" if is_chosen else {UTF8: GBK, GBK: UTF8}.get(encoding, "")

    def column(self, values: list[bytes]) -> tuple[list[str], dict[int, str]]:
        """The texts, and by index what is to be said of some."""
        joined = b"\0".join(values)
        if not (self.other == UTF8 and _TWO_IN_UTF8.search(joined)):
            with suppress(UnicodeError):
                if len(texts := joined.decode(self.encoding).split("\0")) == len(values):
                    return texts, {}
        read = list(map(self.value, values))
        return [text for text, _note in read], {at: n for at, (_text, n) in enumerate(read) if n}

    def value(self, value: bytes) -> tuple[str, str]:
        value = value.partition(b"\0")[0].rstrip()
        order = [self.encoding, self.other]
        if self.other == UTF8 and _TWO_IN_UTF8.search(value):
            order.reverse()
        for encoding in filter(None, order):
            if not (read := _whole(value, encoding)):
                continue
            if encoding == GBK != self.encoding and not are_hanzi([read[0].encode(GBK)]):
                continue
            if encoding != self.encoding:
                note = _("It is read as %s, unlike the other text. --encoding states one for all.")
                return read[0], note % encoding
            return read[0], _("It ends in half a character, which is left out.") * read[1]
        note = _("It has bytes that are not %s. --encoding states another encoding.")
        return value.decode(self.encoding, "replace"), note % self.encoding
