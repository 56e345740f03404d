"""Paint paths with their symbols."""

from collections.abc import Sequence

import numpy as np
from PIL import Image

from tiles.vector import coverage
from tiles.vector import paths as flat
from tiles.vector.coverage import Edges
from tiles.vector.paths import LINE, POINT, SHELL, Paths
from tiles.vector.ragged import Ints
from tiles.vector.symbols import Symbol, rgb


def paint(
    canvas: Image.Image, paths: Paths, symbols: Sequence[Symbol], choices: Ints, speck: float
) -> None:
    """Polygons, then lines, then points, each in the order of `symbols`.

    `choices` gives each owner's index in `symbols`. What is smaller than `speck` pixels is drawn
    at that size, so that it leaves a trace.
    """
    paths = _with_specks(paths.oriented(), speck)
    types, choices = np.minimum(paths.kinds, SHELL), choices[paths.owners]
    for kind, painter in ((SHELL, _polygons), (LINE, _lines), (POINT, _points)):
        for choice in np.unique(choices[types == kind]):
            painter(canvas, paths.take((types == kind) & (choices == choice)), symbols[choice])


def _with_specks(paths: Paths, size: float) -> Paths:
    low, high = paths.corners()
    tiny = (np.maximum(*(high - low).T) < size) & (paths.kinds != POINT)
    if not tiny.any():
        return paths
    shown = tiny & (paths.kinds <= SHELL)
    specks = flat.specks((low + high)[shown] / 2, size, paths.kinds[shown], paths.owners[shown])
    return flat.join(paths.take(~tiny), specks)


def _polygons(canvas: Image.Image, paths: Paths, symbol: Symbol) -> None:
    edges = coverage.edges_of(paths)
    _fill(canvas, edges, symbol.fill, symbol.opacity)
    _stroke(canvas, edges, symbol)


def _lines(canvas: Image.Image, paths: Paths, symbol: Symbol) -> None:
    _stroke(canvas, coverage.edges_of(paths), symbol)


def _points(canvas: Image.Image, paths: Paths, symbol: Symbol) -> None:
    reach = symbol.size / 2 + symbol.width
    near = (paths.xy > -reach) & (paths.xy < np.add(canvas.size, reach))
    centres = paths.xy[near.all(axis=1)]
    if symbol.width:
        _fill(canvas, coverage.discs(centres, 2 * reach), symbol.stroke)
    _fill(canvas, coverage.discs(centres, symbol.size), symbol.fill)


def _stroke(canvas: Image.Image, edges: Edges, symbol: Symbol) -> None:
    if symbol.width:
        near = coverage.touching(edges, *canvas.size, symbol.width)
        _fill(canvas, coverage.strokes(near, symbol.width), symbol.stroke)


def _fill(canvas: Image.Image, edges: Edges, colour: str, opacity: float = 1) -> None:
    if not len(edges) or not opacity:
        return
    x, y = edges[:, 0], edges[:, 1]
    left, top = max(int(x.min()), 0), max(int(y.min()), 0)
    width = min(int(x.max()) + 1, canvas.width) - left
    height = min(int(y.max()) + 1, canvas.height) - top
    if width > 0 and height > 0:
        shares = coverage.cover(edges - (left, top, left, top), width, height)
        coat = Image.new("RGBA", (width, height), rgb(colour))
        coat.putalpha(Image.fromarray((shares * (255 * opacity) + 0.5).astype(np.uint8)))
        canvas.alpha_composite(coat, (left, top))
