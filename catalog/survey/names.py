"""What names say, as whole words, and the names that proposed datasets get."""

import posixpath
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from hashlib import blake2b

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_END = "(?=[图文数成分]|[^\u4e00-\u9fff]|$)"
_TOKEN = re.compile(rf"{_WORD.pattern}|\d+|[^\W\d_a-zA-Z]+")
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
        """`meanings` holds each meaning's words, separated by spaces.

        A Chinese word with a full stop after it must end its phrase: 黄坡度假村 has no 坡度.
        """
        words = {word: meaning for meaning, listed in meanings.items() for word in listed.split()}
        self._meanings = {word.rstrip("."): meaning for word, meaning in words.items()}
        chinese = sorted((word for word in words if not word.isascii()), key=len, reverse=True)
        self._finder = re.compile(
            "|".join([*(w.replace(".", _END) for w in chinese), _WORD.pattern])
        )

    def read(self, name: str) -> list[str]:
        """In the order of the words: H50G036005DEM and cityDem hold "dem", and tandem does not."""
        words = (word.lower() for word in self._finder.findall(name))
        return [self._meanings[word] for word in words if word in self._meanings]


def pattern(name: str) -> str:
    """What the names of a product's sheets share. A year tells one edition from another."""
    return _NUMBER.sub(lambda found: found[0] if _YEAR.fullmatch(found[0]) else "#", name).lower()


def years(name: str) -> set[str]:
    return {each.lstrip("+-") for each in _NUMBER.findall(name) if _YEAR.fullmatch(each)}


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
    """Distinct layer names, from each dataset's main files and a word for what it is.

    None depends on the order of the datasets, since a later delivery replaces layers by name.
    """
    holders = Counter(folder for labels, _word in datasets for folder in _folders(labels))
    trails = [_trail(labels, word, holders, stem(selection)) for labels, word in datasets]
    names = [fit(trail[-1]) for trail in trails]

    def by_folders(at: int) -> list[str]:
        return [_folder_name(step) for step in trails[at][:-1]]

    def by_words(at: int) -> list[str]:
        return _common_words([label.rpartition(".")[0] or label for label in datasets[at][0]])

    def by_type(at: int) -> list[str]:
        return [datasets[at][1]]

    def by_first_file(at: int) -> list[str]:
        return [blake2b(min(datasets[at][0]).encode(errors="replace"), digest_size=3).hexdigest()]

    for marks in (by_folders, by_words, by_type, by_first_file, lambda at: [str(at + 1)]):
        namesakes = defaultdict(list)
        for at, name in enumerate(names):
            namesakes[name.casefold()].append(at)
        for alike in (each for each in namesakes.values() if len(each) > 1):
            found = {at: marks(at) for at in alike}
            shared = set.intersection(*map(set, found.values()))
            for at, words in found.items():
                own = [word for word in words if word not in shared and word not in names[at]][-2:]
                names[at] = fit(
                    "_".join([*own, names[at]] if marks is by_folders else [names[at], *own])
                )
    return names


def _common_words(texts: Sequence[str]) -> list[str]:
    """The words and years that all have, without the numbers and letters of sheets."""
    words = [w for w in _TOKEN.findall(texts[0]) if len(w) > 1 and (not w.isdecimal() or years(w))]
    for text in texts[1 :: len(texts) // 200 + 1]:
        held = set(_TOKEN.findall(text))
        words = [word for word in words if word in held]
    return list(dict.fromkeys(words))


def fit(name: str) -> str:
    """As a layer's name."""
    name = name if len(name) <= _LONGEST else name[: _LONGEST - 20] + name[-20:]
    return _UNSAFE.sub("_", name).strip().strip(".").strip() or "data"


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
    words = _common_words([stem(label) for label in labels])
    if any(not each.isdecimal() for each in words):
        return [*steps, "_".join(words)]
    name = steps[-1] if steps else selection
    return [*steps[:-1], "_".join([name, *(words or [word] * (word not in name))])]


def _folder_name(step: str) -> str:
    is_container = step.lower().endswith((".gdb", ".safe", ".zip", ".7z", ".rar", ".tar", ".gz"))
    return stem(step) if is_container else step
