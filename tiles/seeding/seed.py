"""Fill the tile cache."""

import os
from collections import Counter
from typing import NamedTuple

from django.conf import settings
from django.template.defaultfilters import filesizeformat
from django.utils.translation import gettext as _

from catalog.progress import Progress
from realscene_core.errors import BadRequest, NotFound, RealsceneError
from realscene_core.grids import Tile
from tiles import cache
from tiles.seeding.plan import Plan
from tiles.seeding.sharing import each_tile

_SAMPLES = 6


class Estimate(NamedTuple):
    tiles: int
    size: int
    """In bytes, from a few tiles."""

    def __str__(self) -> str:
        figures = {"tiles": f"{self.tiles:,}", "size": filesizeformat(self.size)}
        return _("%(tiles)s tiles, about %(size)s") % figures

    @property
    def cache_warning(self) -> str:
        message = _(
            "That is more than the cache holds (%s), so the first tiles would be dropped again. "
            "Raise REALSCENE_CACHE_MB, or seed less."
        )
        is_too_large = self.size > settings.CACHE_BYTES
        return message % filesizeformat(settings.CACHE_BYTES) if is_too_large else ""


def estimate(plan: Plan) -> Estimate:
    numbers = {plan.block_count * (2 * i + 1) // (2 * _SAMPLES) for i in range(_SAMPLES)}
    blocks = filter(None, map(plan.block, numbers))
    sizes = [(len(content(plan, tiles[len(tiles) // 2])), len(tiles)) for tiles in blocks]
    mean = sum(size * count for size, count in sizes) / max(sum(count for _size, count in sizes), 1)
    return Estimate(plan.tile_count, int(mean * plan.tile_count))


def content(plan: Plan, tile: Tile) -> bytes:
    """A tile as a request would get it, but without adding it to the cache."""
    source, request = plan.source, (tile, plan.variant, plan.format)
    found = cache.read(cache.key_of(source, *request))
    if found is None:
        found = _stored(plan, tile)
    if found is None:
        found = source.render(*request) if source.covers(tile) else source.empty(*request)
    return found


def _stored(plan: Plan, tile: Tile) -> bytes | None:
    try:
        return plan.source.stored(tile, plan.variant, plan.format)
    except NotFound:
        return b""


def check() -> None:
    if not settings.CACHE_BYTES:
        raise BadRequest(_("The tile cache is off: REALSCENE_CACHE_MB is 0."))


def seed(plan: Plan, blocks: range, progress: Progress, processes: int = 1) -> dict[str, int]:
    """Counts the tiles "made", those "ready" before, and the "empty" ones that need no cache."""
    counts = Counter(each_tile(plan, blocks, _seed_tile, progress, processes))
    return {outcome: counts[outcome] for outcome in ("made", "ready", "empty")}


def summary(counts: dict[str, int]) -> str:
    return _("Tiles made: %(made)d. Ready before: %(ready)d. Without data: %(empty)d.") % counts


def _seed_tile(plan: Plan, tile: Tile) -> str:
    request = (tile, plan.variant, plan.format)
    path = f"{settings.CACHE_DIR}/{cache.key_of(plan.source, *request)}"
    if os.path.exists(path) or _stored(plan, tile) is not None:
        return "ready"
    if not plan.source.covers(tile):
        return "empty"
    made = plan.source.render(*request)
    # A second try, since trimming may have taken the tile at once.
    for _try in range(2):
        cache.store(cache.key_of(plan.source, *request), made)
        if os.path.exists(path):
            return "made"
    raise RealsceneError(_("Tiles cannot be written to the cache. The disk may be full."))
