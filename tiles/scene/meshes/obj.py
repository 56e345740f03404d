"""Read Wavefront OBJ files of any size, a few megabytes at a time."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TextIO

import numpy as np
from django.utils.translation import gettext as _
from numpy.typing import NDArray

from realscene_core import text
from realscene_core.crs import Floats
from realscene_core.errors import excerpt
from tiles.scene.meshes.model import Look, Part, colour_bytes, damaged, distinct
from tiles.scene.meshes.references import References, decode_name, spellings
from tiles.scene.meshes.textures import Texture
from tiles.scene.writing.glb import to_linear
from tiles.scene.writing.polygons import starts_of, triangulate

_CHUNK_BYTES = 2 << 20
_LONGEST_LINE = 4 << 20
_LONGEST_CORNER = 40
# What an interrupted copy or a bad sector leaves. It would join lines and renumber the vertices.
_ZEROED = bytes(256)
# Cutting a face takes quadratic time in its corners, and cubic in the laps of an outline that
# retraces itself. One that is bridged to its holes passes some points a few times.
_MOST_CORNERS, _USUAL_PASSES, _MOST_FURTHER_PASSES = 100_000, 3, 200
_FARTHEST = 1e30
_PLAIN = Look((0.6, 0.6, 0.6, 1.0), lit=True)
# After a byte above 127, a backslash may be the second half of a GBK character.
_CONTINUED = re.compile(r"\\\n(?<=[ -~]\\\n)")
# A comment ends with its line, though it may end with the name of a folder.
_CONTINUED_COMMENT = re.compile(r"(?m)^([^#\n]*#[^\n]*\\)$")
# Older Windows programs write 1.#QNAN or 1.#IND, which is no 1 with a remark after it.
_OLD_NAN = re.compile(rb"1\.#(?:[QS]NAN|IN[DF])\d*")
_MAP_OPTIONS = re.compile(r"^(-[a-zA-Z]+(\s+(on|off|[-+]?[\d.]+)(?=\s))+\s+)+")


def read_obj(
    path: Path, references: References, scratch: Path, advance: Callable[[float], None]
) -> Iterator[Part]:
    with TemporaryDirectory(dir=scratch) as folder:
        reader = _Reader(path, references, Path(folder))
        try:
            for chunk in _chunks(path, advance):
                yield from reader.read(chunk)
        except (ValueError, IndexError, OverflowError) as error:
            raise damaged(path, error) from error


def _chunks(path: Path, advance: Callable[[float], None]) -> Iterator[bytes]:
    """Whole lines. Names keep their bytes, since nothing at the start tells GBK from UTF-8."""
    with path.open("rb") as file:
        marked = text.detect_encoding(file.read(4))
    read_as, kept_as = ("latin-1",) * 2 if marked in ("utf-8", "gb18030") else (marked, "utf-8")
    done, size = 0, path.stat().st_size
    with path.open(encoding=read_as, errors="replace") as file:
        while chunk := file.read(_CHUNK_BYTES):
            chunk += _rest_of_line(file)
            done += len(chunk)
            if "\\\n" in chunk:
                chunk = _CONTINUED.sub(" ", _CONTINUED_COMMENT.sub(r"\1 ", chunk))
            yield chunk.encode(kept_as)
            advance(done / size)


def _rest_of_line(file: TextIO) -> str:
    """With the lines that continue it."""
    lines, spare = [], _LONGEST_LINE
    while line := file.readline(spare):
        lines.append(line)
        if not (spare := spare - len(line)):
            raise ValueError(_("a line is too long"))
        # A backslash may have been the last thing read before this.
        if not line.endswith("\\\n") and lines != ["\n"]:
            break
    return "".join(lines)


class _Table:
    """Rows of `least` to `width` numbers that wait on disk for the faces that use them."""

    def __init__(self, path: Path, least: int, width: int) -> None:
        self.path, self.least, self.width, self.count = path, least, width, 0

    def extend(self, lines: list[bytes]) -> None:
        """Numbers that a line lacks are NaN."""
        if not lines:
            return
        rows = np.full((len(lines), self.width), np.nan)
        if (found := self._alike(lines)) is not None:
            rows[:, : found.shape[1]] = found
        else:
            for row, line in zip(rows, lines, strict=True):
                numbers = self._numbers(_OLD_NAN.sub(b"nan", line).partition(b"#")[0])
                row[: len(numbers)] = numbers
        with self.path.open("ab") as file:
            rows.tofile(file)
        self.count += len(rows)

    def _alike(self, lines: list[bytes]) -> Floats | None:
        """The quick way, for lines that hold equally many numbers and nothing else."""
        if not all(lines):
            return None
        try:
            found = np.loadtxt(lines, comments=None, ndmin=2, encoding="latin-1")[:, : self.width]
        except ValueError:
            return None
        return found if len(found) == len(lines) and found.shape[1] >= self.least else None

    def _numbers(self, line: bytes) -> list[float]:
        # Words past `width` are read too: they may be the next line, whose break was lost.
        numbers = [float(word) for word in line.split()]
        # Python would read 1_0 as 10.
        if len(numbers) < self.least or b"_" in line:
            raise ValueError(_("%s is not a vertex") % excerpt(line.decode("latin-1")))
        return numbers[: self.width]

    def rows(self, numbers: NDArray[np.int64]) -> Floats:
        """`numbers` count from 1."""
        if numbers.min() < 1 or numbers.max() > self.count:
            raise _lacks_vertex()
        table = np.memmap(self.path, float, "r", shape=(self.count, self.width))
        return np.asarray(table[numbers - 1])


class _Reader:
    def __init__(self, path: Path, references: References, folder: Path) -> None:
        self.path, self.references = path, references
        self.vertices, self.uvs = _Table(folder / "v", 3, 6), _Table(folder / "vt", 1, 2)
        self.looks: dict[str, Look] = {}
        self.material = ""
        self.named: set[str] = set()
        self.libraries: set[Path] = set()

    def read(self, chunk: bytes) -> Iterator[Part]:
        vertices: list[bytes] = []
        uvs: list[bytes] = []
        faces: dict[str, list[tuple[bytes, int, int]]] = defaultdict(list)
        if _ZEROED in chunk:
            raise ValueError(_("a part of it is overwritten with zeros"))
        for line in chunk.split(b"\n"):
            if len(words := line.split(None, 1)) < 2:
                # To pass over a vertex would renumber all that follow.
                if words not in ([b"v"], [b"vt"]):
                    continue
                words.append(b"")
            keyword, rest = words
            if keyword == b"v":
                vertices.append(rest)
            elif keyword == b"vt":
                uvs.append(rest)
            elif keyword == b"f":
                faces[self.material].append((rest, len(vertices), len(uvs)))
            elif keyword == b"usemtl":
                self.material = decode_name(rest)
            elif keyword == b"mtllib":
                self._load_libraries(decode_name(rest))
        before = np.array([self.vertices.count, self.uvs.count])
        self.vertices.extend(vertices)
        self.uvs.extend(uvs)
        for material, found in faces.items():
            looks = (self.looks[name] for name in spellings(material) if name in self.looks)
            yield from self._parts(found, before, next(looks, _PLAIN))

    def _load_libraries(self, names: str) -> None:
        for name in re.split(r"(?i)(?<=\.mtl)\s+", names):
            library = None if name in self.named else self.references.find(self.path, name)
            self.named.add(name)
            if library and library not in self.libraries:
                self.libraries.add(library)
                self.looks |= _read_materials(library, self.references)

    def _parts(
        self, faces: list[tuple[bytes, int, int]], before: NDArray[np.int64], look: Look
    ) -> Iterator[Part]:
        corners = [face[0].partition(b"#")[0].split() for face in faces]
        counts = np.array([len(face) for face in corners])
        if counts.min() < 3:
            proper = [face for face, count in zip(faces, counts, strict=True) if count >= 3]
            yield from self._parts(proper, before, look) if proper else ()
            return
        words = np.array(list(chain.from_iterable(corners)), f"S{_LONGEST_CORNER}")
        # A word that fills its room may have been cut.
        if np.strings.str_len(words).max() == _LONGEST_CORNER or b"_" in words.tobytes():
            raise _lacks_vertex()
        vertex, _slash, rest = np.strings.partition(words, b"/")
        uv = np.strings.partition(rest, b"/")[0]
        numbers = np.column_stack([vertex, np.where(uv == b"", b"0", uv)]).astype(np.int64)
        if numbers.min() < 0:
            # Negative numbers count back from the face's own place in the file.
            seen = np.repeat(before + np.array([face[1:] for face in faces]), counts, axis=0)
            if (numbers + seen < 0)[:, : 2 if look.texture and self.uvs.count else 1].any():
                raise _lacks_vertex()
            numbers = np.where(numbers < 0, numbers + seen + 1, numbers)
        rows = self.vertices.rows(numbers[:, 0])
        part = Part(rows[:, :3], _triangles(rows[:, :3], counts), look)
        if look.texture and self.uvs.count:
            mapped = (numbers[:, 1] != 0)[part.triangles].all(axis=1)
            uvs = self.uvs.rows(np.maximum(numbers[:, 1], 1)) * (1, -1) + (0, 1)
            yield replace(part, triangles=part.triangles[mapped], uvs=uvs)
            part.triangles = part.triangles[~mapped]
        if np.isfinite(colours := rows[:, 3:]).all():
            part.look, part.colours = (
                Look(),
                colour_bytes(colours / (255 if colours.max() > 1.5 else 1)),
            )
        elif look.texture:
            part.look = _PLAIN
        yield part


def _lacks_vertex() -> IndexError:
    return IndexError(_("a face uses a vertex that the file lacks"))


def _triangles(points: Floats, counts: NDArray[np.int64]) -> NDArray[np.intp]:
    """The triangles of faces whose corners follow one another in `points`."""
    if counts.max() == 3:
        return np.arange(len(points)).reshape(-1, 3)
    points = np.nan_to_num(points, posinf=0, neginf=0).clip(-_FARTHEST, _FARTHEST)
    for start, count in np.column_stack([starts_of(counts), counts])[counts > _MOST_FURTHER_PASSES]:
        passes = np.bincount(distinct(points[start : start + count])[1])
        if count > _MOST_CORNERS or (passes - _USUAL_PASSES).clip(0).sum() > _MOST_FURTHER_PASSES:
            raise ValueError(_("a face has too many corners"))
    return triangulate(points, counts, np.ones_like(counts))[0]


def _read_materials(path: Path, references: References) -> dict[str, Look]:
    statements: dict[str, dict[str, str]] = {}
    current: dict[str, str] = {}
    for line in text.decode(path.read_bytes()).splitlines():
        keyword, rest = [*line.split(None, 1), "", ""][:2]
        if keyword.lower() == "newmtl":
            current = statements.setdefault(rest.strip(), {})
        current[keyword.lower()] = rest.strip()
    textures: dict[Path, Texture] = {}
    looks: dict[str, Look] = {}
    for name, stated in statements.items():
        # Exporters that mean "not clear at all" sometimes write 0.
        alpha = _fractions(stated.get("d", ""), 1)[0] or 1.0
        mode = "BLEND" if alpha < 1 else "OPAQUE"
        picture = _MAP_OPTIONS.sub("", stated.get("map_kd", ""))
        if picture and (file := references.find(path, picture)):
            texture = textures.setdefault(file, Texture(file.name, file))
            mode = "MASK" if alpha == 1 and texture.has_alpha else mode
            look = Look((1.0, 1.0, 1.0, alpha), texture, alpha_mode=mode)
        else:
            colour = to_linear(np.array(_fractions(stated.get("kd", "0.8"), 3))).tolist()
            look = Look((*colour, alpha), alpha_mode=mode, lit=True)
        looks |= dict.fromkeys(spellings(name), look)
    return looks


def _fractions(written: str, count: int) -> list[float]:
    """So many numbers from 0 to 1. One stands for all, and none for 1."""
    numbers = [min(float(word), 1.0) for word in re.findall(r"\d*\.?\d+(?:[eE]-?\d+)?", written)]
    return ((numbers or [1.0]) * count)[:count]
