"""A dataset's size in numbers, by which new data is compared with what it replaces."""

import re
from typing import TYPE_CHECKING, NamedTuple

from django.utils.translation import gettext_noop

if TYPE_CHECKING:
    from catalog.models import Dataset

FILES = gettext_noop("files")
TILES = gettext_noop("tiles")
POINTS = gettext_noop("points")
ENTITIES = gettext_noop("entities")

_METRES = re.compile(r"(\d[\d.e+-]*) m")


class Measures(NamedTuple):
    count: int | None = None  # type: ignore[assignment]
    unit: str = ""
    """What is counted, such as FILES. Counts of different things are not compared."""
    resolution: float | None = None
    """The finest, in metres on the ground."""
    is_count_partial: bool = False
    """Inspection has not counted to the end."""
    is_extent_partial: bool = False
    """Inspection has seen the place of only some of the data."""
    is_complete: bool = False
    """It is merged with the served data, yet whatever it lacks is no longer served."""


def noted_count(dataset: "Dataset") -> int | None:
    """The first whole number in the summary, whose values are the same in every language."""
    return next((int(value) for _label, value in dataset.facts.summary if value.isdecimal()), None)


def of_sheets(dataset: "Dataset") -> Measures:
    """Of many files inspection opens only some, and its first line tells both numbers."""
    numbers = [int(each) for each in re.findall(r"\d+", dataset.facts.summary[0][1])]
    is_sampled = len(set(numbers)) > 1
    return Measures(max(numbers), FILES, noted_resolution(dataset), is_extent_partial=is_sampled)


def noted_resolution(dataset: "Dataset") -> float | None:
    """The first length in metres in the summary."""
    lengths = (_METRES.fullmatch(value) for _label, value in dataset.facts.summary)
    return next((float(length[1]) for length in lengths if length), None)
