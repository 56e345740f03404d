"""What names say, as whole words, and the names that proposed datasets get."""

import posixpath
import re
from collections import Counter
from collections.abc import Mapping, Sequence

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_NUMBER = re.compile(r"[+-]?\d+")
_YEAR = re.compile(r"[+-]?(19[89]\d|20[0-4]\d)")
_UNSAFE = re.compile(r"""[/\\?#%&,<>"{}\x00-\x1f\x7f]+""")
_ENDING = re.compile(r"(\.(city|tar|part\d+))?\.(?=\d*[a-z])[a-z\d]{1,10}$", re.IGNORECASE)
_MEANINGLESS = {"data", "upload", "output", "result", "results", "export", "scene", "tiles", "数据"}
_MEANINGLESS |= {"sceneserver", "layers", "0", "_alllayers", "图层"}
_LONGEST = 180


class Vocabulary:
    """Meanings by word. Chinese has no spaces, so its words count wherever they stand."""

    def __init__(self, meanings: Mapping[str, str]) -> None:
        """`meanings` holds each meaning's words, separated by spaces."""
        self._meanings = {
            word: meaning for meaning, words in meanings.items() for word in words.split()
        }
        chinese = sorted((word for word in self._meanings if not word.isascii()), key=len)
        self._finder = re.compile("|".join([*map(re.escape, chinese[::-1]), _WORD.pattern]))

    def read(self, name: str) -> list[str]:
        """In the order of the words: H50G036005DEM and cityDem hold "dem", and tandem does not."""
        words = (word.lower() for word in self._finder.findall(name))
        return [self._meanings[word] for word in words if word in self._meanings]


def pattern(name: str) -> str:
    """What the names of a product's sheets share. A year tells one edition from another."""
    return _NUMBER.sub(lambda found: found[0] if _YEAR.fullmatch(found[0]) else "#", name).lower()


def stem(name: str) -> str:
    return _ENDING.sub("", posixpath.basename(name)) or posixpath.basename(name)


def top_of(labels: Sequence[str]) -> str:
    """The deepest folder that holds all of these. A folder's own label ends in a slash."""
    return _common_start(labels).rpartition("/")[0]


def _common_start(texts: Sequence[str]) -> str:
    first, last = min(texts), max(texts)
    differences = (at for at, pair in enumerate(zip(first, last, strict=False)) if len({*pair}) > 1)
    return first[: next(differences, len(first))]


def for_datasets(datasets: Sequence[tuple[Sequence[str], str]], selection: str) -> list[str]:
    """Distinct layer names, from each dataset's main files and a word for what it is."""
    holders = Counter(folder for labels, _word in datasets for folder in _folders(labels))
    trails = [_trail(labels, word, holders, stem(selection)) for labels, word in datasets]
    names = [trail.pop() for trail in trails]
    for _round in range(3):
        uses = Counter(name.casefold() for name in names)
        names = [
            f"{trail.pop()}_{name}" if trail and uses[name.casefold()] > 1 else name
            for name, trail in zip(names, trails, strict=True)
        ]
    uses = Counter(name.casefold() for name in names)
    taken: set[str] = set()
    for at, (name, (_labels, word)) in enumerate(zip(names, datasets, strict=True)):
        plain = names[at] = fit(f"{name}_{word}" if uses[name.casefold()] > 1 else name)
        number = 1
        while names[at].casefold() in taken:
            number += 1
            names[at] = f"{plain}_{number}"
        taken.add(names[at].casefold())
    return names


def fit(name: str) -> str:
    """As a layer's name."""
    return _UNSAFE.sub("_", name)[:_LONGEST].strip().strip(".").strip() or "data"


def _folders(labels: Sequence[str]) -> set[str]:
    folders = {""}
    for label in labels:
        while (label := label.rpartition("/")[0]) not in folders:
            folders.add(label)
    return folders


def _trail(labels: Sequence[str], word: str, holders: Counter[str], selection: str) -> list[str]:
    """The name, after those of the folders above it."""
    top = top_of(labels)
    steps = [_folder_name(step) for step in top.split("/") if step]
    is_one_file = len(labels) == 1 and not labels[0].endswith("/")
    if holders[top] == 1 and (top or not is_one_file):
        while steps and steps[-1].lower() in _MEANINGLESS:
            if holders[top := posixpath.dirname(top)] > 1:
                break
            steps.pop()
        return steps or [selection]
    if is_one_file:
        return [*steps, stem(labels[0])]
    if labels[0] == f"{top}/" and steps:
        return steps
    shared = re.match(r"\D*", _common_start([stem(label) for label in labels]))
    if shared and len(start := shared[0].rstrip("_- .(（+")) > 2:
        return [*steps, start]
    return [*steps[:-1], f"{steps[-1] if steps else selection}_{word}"]


def _folder_name(step: str) -> str:
    is_container = step.lower().endswith((".gdb", ".safe", ".zip", ".7z", ".rar", ".tar", ".gz"))
    return stem(step) if is_container else step
