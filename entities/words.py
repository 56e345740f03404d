"""Cut text into what the text index holds and what a search asks it for."""

import re
import unicodedata
from operator import add

ACCENTS = "[\u0300-\u036f]"
_WIDE = re.compile(r"([^\x00-\x7f]+)")
_TRIGRAMS = re.compile(r"[ -~]{3,}")
# The index only narrows the search, and its work grows with the square of a piece's length.
_MOST_TERMS, _LONGEST_PIECE = 12, 64


def unaccented(text: str) -> str:
    return unicodedata.normalize("NFC", re.sub(ACCENTS, "", unicodedata.normalize("NFD", text)))


def indexed(text: str) -> tuple[str, list[str]]:
    """The ASCII part of lower-case text, and the grams of the rest."""
    parts = _WIDE.split(text)
    runs = "\n".join(set(parts[1::2]))
    grams = [gram for gram in {*runs, *map(add, runs, runs[1:])} if "\n" not in gram]
    return " ".join(dict.fromkeys("\n".join(parts[::2]).split("\n"))), grams


def sought(word: str) -> tuple[list[str], list[str]]:
    """Pieces of ASCII and grams that any text with this lower-case word has in the index."""
    grams = [gram for run in _WIDE.findall(word) for gram in list(map(add, run, run[1:])) or run]
    pieces = [piece[:_LONGEST_PIECE] for piece in _TRIGRAMS.findall(word)[:_MOST_TERMS]]
    return pieces, grams[:_MOST_TERMS]
