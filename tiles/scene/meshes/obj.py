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
from realscene_core.errors import DataError, excerpt
from tiles.scene.meshes.endings import looks_cut
from tiles.scene.meshes.model import Part, damaged, distinct
from tiles.scene.meshes.mtl import PLAIN, Material, read_materials
from tiles.scene.meshes.references import References, decode_name, spellings
from tiles.scene.meshes.vertex_colours import VertexColours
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
# After a byte above 127, a backslash may be the second half of a GBK character.
_CONTINUED = re.compile(r"\\\n(?<=[ -~]\\\n)")
# A comment ends with its line, though it may end with the name of a folder.
_CONTINUED_COMMENT = re.compile(r"(?m)^([^#\n]*#[^\n]*\\)$")
# Older Windows programs write 1.#QNAN or 1.#IND, which is no 1 with a remark after it.
_OLD_NAN = re.compile(rb"1\.#(?:[QS]NAN|IN[DF])\d*")
_SHAPES = (b"l", b"p", b"curv", b"surf")


class _TooManyCorners(Exception):
    pass


def read_obj(
    path: Path, references: References, scratch: Path, advance: Callable[[float], None]
) -> Iterator[Part]:
    with TemporaryDirectory(dir=scratch) as folder:
        reader = _Reader(path, references, Path(folder))
        try:
            for chunk in _chunks(path, advance):
                yield from reader.read(chunk)
        except _TooManyCorners as error:
            message = _("A face of %s has too many corners. Export the model as triangles.")
            raise DataError(message % path.name) from error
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

    def extend(self, lines: list[bytes]) -> Floats:
        """Returns the new rows. Numbers that a line lacks are NaN."""
        rows = np.full((len(lines), self.width), np.nan)
        if not lines:
            return rows
        if (found := self._alike(lines)) is None:
            lines = [_without_commas(line) for line in lines]
            found = self._alike(lines)
        if found is not None:
            rows[:, : found.shape[1]] = found
        else:
            for row, line in zip(rows, lines, strict=True):
                numbers = self._numbers(_OLD_NAN.sub(b"nan", line).partition(b"#")[0])
                row[: len(numbers)] = numbers
        with self.path.open("ab") as file:
            rows.tofile(file)
        self.count += len(rows)
        return rows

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
        try:
            numbers = [float(word) for word in line.split()]
        except ValueError:
            numbers = []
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


def _without_commas(line: bytes) -> bytes:
    """Some exporters put commas between numbers, and others write their country's decimal comma."""
    return line.replace(b", ", b" ").replace(b",", b".")


class _Reader:
    def __init__(self, path: Path, references: References, folder: Path) -> None:
        self.path, self.references, self.reading = path, references, references.reading
        self.vertices, self.uvs = _Table(folder / "v", 3, 7), _Table(folder / "vt", 1, 2)
        self.colours = VertexColours(path.name, self.reading)
        self.materials: dict[str, Callable[[], Material]] = {}
        self.material = ""
        self.named: set[str] = set()
        self.libraries: set[Path] = set()

    def read(self, chunk: bytes) -> Iterator[Part]:
        vertices: list[bytes] = []
        uvs: list[bytes] = []
        faces: dict[str, list[tuple[bytes, int, int]]] = defaultdict(list)
        if _ZEROED in chunk:
            raise ValueError(_("a part of it is overwritten with zeros"))
        if looks_cut(chunk):
            message = _(
                "These models seem to stop in the middle of a line, so faces may be missing "
                "(%(count)d): %(names)s. Copy or export them again."
            )
            self.reading.note(message, self.path.name)
        for line in chunk.split(b"\n"):
            if len(words := line.split(None, 1)) < 2:
                # To pass over a vertex would renumber all that follow.
                if words not in ([b"v"], [b"vt"], [b"f"]):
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
            elif keyword in _SHAPES:
                self._omit(keyword, rest)
        before = np.array([self.vertices.count, self.uvs.count])
        self.colours.weigh(self.vertices.extend(vertices)[:, 3:])
        self.uvs.extend(uvs)
        for material, found in faces.items():
            yield from self._parts(found, before, self._material(material))

    def _omit(self, keyword: bytes, rest: bytes) -> None:
        if keyword == b"p":
            self.reading.omitted[_("single points")] += len(rest.partition(b"#")[0].split())
        else:
            self.reading.omitted[_("lines") if keyword == b"l" else _("free-form shapes")] += 1

    def _load_libraries(self, names: str) -> None:
        for name in re.split(r"(?i)(?<=\.mtl)\s+", names):
            if name not in self.named:
                self.named.add(name)
                self._load(self.references.look_for(self.path, name) or self._namesake(name))

    def _namesake(self, missing: str = "") -> Path | None:
        """A model and its library are often renamed together, which leaves the name inside."""
        found = self.references.at(self.path, self.path.with_suffix(".mtl"))
        if found and found not in self.libraries:
            message = _(
                "These models name no material library that is there, so the one with their own "
                "name is used (%(count)d): %(names)s. If that is wrong, correct the mtllib line."
            )
            self.reading.note(message, self.path.name)
        elif missing:
            self.references.missing[missing] = None
        return found

    def _load(self, library: Path | None) -> None:
        if library and library not in self.libraries:
            self.libraries.add(library)
            self.materials |= read_materials(library, self.references)

    def _material(self, name: str) -> Material:
        if name and not self.named:
            self.named.add("")
            self._load(self._namesake())
        for spelt in spellings(name):
            if spelt in self.materials:
                return self.materials[spelt]()
        # Without a library, either it is reported missing or the names only mark groups of faces.
        if self.libraries and name.lower() not in ("", "(null)", "none", "default"):
            message = _(
                "These materials are in no library, so their faces are grey (%(count)d): "
                "%(names)s. Export the OBJ and its MTL file again together."
            )
            self.reading.note(message, name)
        return PLAIN

    def _parts(
        self, faces: list[tuple[bytes, int, int]], before: NDArray[np.int64], material: Material
    ) -> Iterator[Part]:
        look = material.look
        corners = [face[0].partition(b"#")[0].split() for face in faces]
        counts = np.array([len(face) for face in corners])
        if counts.min() < 3:
            proper = [face for face, count in zip(faces, counts, strict=True) if count >= 3]
            self.reading.omitted[_("faces with too few corners")] += len(faces) - len(proper)
            yield from self._parts(proper, before, material) if proper else ()
            return
        words = np.array(list(chain.from_iterable(corners)), f"S{_LONGEST_CORNER}")
        # A word that fills its room may have been cut.
        if np.strings.str_len(words).max() == _LONGEST_CORNER or b"_" in words.tobytes():
            raise _lacks_vertex()
        vertex, _slash, rest = np.strings.partition(words, b"/")
        uv = np.strings.partition(rest, b"/")[0]
        try:
            numbers = np.column_stack([vertex, np.where(uv == b"", b"0", uv)]).astype(np.int64)
        except (ValueError, OverflowError):
            raise ValueError(_("the corners of a face are not whole numbers")) from None
        if numbers.min() < 0:
            # Negative numbers count back from the face's own place in the file.
            seen = np.repeat(before + np.array([face[1:] for face in faces]), counts, axis=0)
            if (numbers + seen < 0)[:, : 2 if look.texture and self.uvs.count else 1].any():
                raise _lacks_vertex()
            numbers = np.where(numbers < 0, numbers + seen + 1, numbers)
        rows = self.vertices.rows(numbers[:, 0])
        part = Part(rows[:, :3], _triangles(rows[:, :3], counts), look)
        stated = int((counts - 2).sum())
        self.reading.tally.read += stated
        self.reading.tally.drop(_("without area"), stated - len(part.triangles))
        if look.texture and self.uvs.count:
            mapped = (numbers[:, 1] != 0)[part.triangles].all(axis=1)
            uvs = material.mapped(self.uvs.rows(np.maximum(numbers[:, 1], 1)))
            yield replace(part, triangles=part.triangles[mapped], uvs=uvs)
            part.triangles = part.triangles[~mapped]
        part.look = material.bare
        yield from self.colours.split(part, rows[:, 3:], material.has_own_colour)
        if look.texture and len(part.triangles):
            message = _(
                "Some faces have no texture coordinates, so they are drawn without these textures "
                "(%(count)d): %(names)s. Export the model with its UVs."
            )
            self.reading.note(message, look.texture.name)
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
        if count > _MOST_CORNERS:
            raise _TooManyCorners
        if (passes - _USUAL_PASSES).clip(0).sum() > _MOST_FURTHER_PASSES:
            raise ValueError(_("the outline of a face runs over itself again and again"))
    return triangulate(points, counts, np.ones_like(counts))[0]
