"""Read Wavefront OBJ files of any size, a few megabytes at a time."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from django.utils.translation import gettext as _
from numpy.typing import NDArray

from realscene_core import text
from realscene_core.crs import Floats
from tiles.scene.meshes.model import Look, Part, colour_bytes, damaged
from tiles.scene.meshes.references import References, decode_name, spellings
from tiles.scene.meshes.textures import Texture
from tiles.scene.writing.glb import to_linear
from tiles.scene.writing.polygons import triangulate

_CHUNK_BYTES = 2 << 20
_PLAIN = Look((0.6, 0.6, 0.6, 1.0), lit=True)
# After a byte above 127, a backslash may be the second half of a GBK character.
_CONTINUED = re.compile(r"\\\n(?<=[ -~]\\\n)")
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
        while chunk := file.read(_CHUNK_BYTES) + file.readline():
            while chunk.endswith("\\\n") and (more := file.readline()):
                chunk += more
            yield _CONTINUED.sub(" ", chunk).encode(kept_as)
            done += len(chunk)
            advance(done / size)


class _Table:
    """Rows of numbers that wait on disk for the faces that use them."""

    def __init__(self, path: Path, width: int) -> None:
        self.path, self.width, self.count = path, width, 0

    def extend(self, lines: list[bytes]) -> None:
        """Numbers that a line lacks are NaN."""
        if not lines:
            return
        rows = np.full((len(lines), self.width), np.nan)
        try:
            found = np.loadtxt(lines, ndmin=2, encoding="latin-1")[:, : self.width]
            rows[:, : found.shape[1]] = found
        except ValueError:
            for row, line in zip(rows, lines, strict=True):
                numbers = line.partition(b"#")[0].split()[: self.width]
                row[: len(numbers)] = [float(number) for number in numbers]
        with self.path.open("ab") as file:
            rows.tofile(file)
        self.count += len(rows)

    def rows(self, numbers: NDArray[np.int64]) -> Floats:
        """`numbers` count from 1."""
        if numbers.min() < 1 or numbers.max() > self.count:
            raise IndexError(_("a face uses a vertex that the file lacks"))
        table = np.memmap(self.path, float, "r", shape=(self.count, self.width))
        return np.asarray(table[numbers - 1])


class _Reader:
    def __init__(self, path: Path, references: References, folder: Path) -> None:
        self.path, self.references = path, references
        self.vertices, self.uvs = _Table(folder / "v", 6), _Table(folder / "vt", 2)
        self.looks: dict[str, Look] = {}
        self.material = ""

    def read(self, chunk: bytes) -> Iterator[Part]:
        vertices: list[bytes] = []
        uvs: list[bytes] = []
        faces: dict[str, list[tuple[bytes, int, int]]] = defaultdict(list)
        for line in chunk.split(b"\n"):
            if len(words := line.split(None, 1)) < 2:
                continue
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
            if library := self.references.find(self.path, name):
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
        words = np.array(list(chain.from_iterable(corners)), "S40")
        vertex, _slash, rest = np.strings.partition(words, b"/")
        uv = np.strings.partition(rest, b"/")[0]
        numbers = np.column_stack([vertex, np.where(uv == b"", b"0", uv)]).astype(np.int64)
        if numbers.min() < 0:
            # Negative numbers count back from the face's own place in the file.
            seen = np.repeat(before + np.array([face[1:] for face in faces]), counts, axis=0)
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


def _triangles(points: Floats, counts: NDArray[np.int64]) -> NDArray[np.intp]:
    """The triangles of faces whose corners follow one another in `points`."""
    if counts.max() == 3:
        return np.arange(len(points)).reshape(-1, 3)
    return triangulate(np.nan_to_num(points, posinf=0, neginf=0), counts, np.ones_like(counts))[0]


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
