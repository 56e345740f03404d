"""Make claims of the rasters that the survey has sorted."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from django.utils.translation import gettext as _

from catalog.survey import products
from catalog.survey.claims import Claim, Pool
from realscene_core.dictionaries import DEM, DSM
from tiles.raster import dates, sorting
from tiles.raster.listing import Raster
from tiles.raster.sorting import Series


def claims(pool: Pool, data_types: Sequence[str]) -> Iterator[Claim]:
    """One for each product of these data types, the one with most sheets first."""
    groups: dict[tuple[str, str], list[Series]] = defaultdict(list)
    for series in pool.memo(sorting.sort):
        if series.data_type in data_types:
            groups[series.data_type, _likeness(series)].append(series)
    found = [
        claim
        for (data_type, likeness), alike in groups.items()
        for claim in _claims(pool, alike, data_type, likeness)
    ]
    found.sort(key=lambda claim: (-len(claim.named_after), data_types.index(claim.data_type)))
    yield from found


def _likeness(series: Series) -> str:
    """Heights of any pixel type can be put together, and pictures only of one."""
    layout = "" if series.data_type in (DEM, DSM) else series.layout
    first = series.first
    table = first.table and first.name
    return f"{layout} {first.product_type} {table} {series.oddity} {not first.resolution}"


def _claims(pool: Pool, alike: list[Series], data_type: str, likeness: str) -> Iterator[Claim]:
    is_heights = data_type in (DEM, DSM)
    series_of = {raster: series for series in alike for raster in series.rasters}
    rasters = sorted(series_of, key=lambda raster: raster.name)
    for raster in rasters if not is_heights else ():
        raster.is_dated = bool(raster.product_type) or dates.names_a_day(raster.name)
    # Heights on the same ground hide each other for good, whereas scenes can be chosen by time.
    is_apart = is_heights and not all(pool.is_named(raster.file) for raster in rasters)
    for product in products.products(rasters, may_overlap=not is_heights):
        members = dict.fromkeys(series_of[raster] for raster in product.sheets)
        guesses = [guess for series in members for guess in series.guesses][:3]
        if is_heights and not is_apart and product.edition:
            message = _("%s lies on the same ground as other heights, and one hides the other.")
            guesses.append(message % product.sheets[0].name)
        table = product.sheets[0].table
        yield Claim(
            [file for raster in product.sheets for file in raster.own_files],
            data_type,
            named_after=[_main(raster) for raster in product.sheets],
            # One that holds entities too is counted with those.
            shared=[raster.file for raster in product.sheets if raster.suffix == ".gpkg"],
            options={"table": table} if table else {},
            family=f"{likeness} {product.edition if is_apart else 0}",
            guesses=guesses + (product.doubles if is_heights else []),
            sample=product.sample,
            is_doubtful=bool(alike[0].oddity or not alike[0].first.resolution),
        )


def _main(raster: Raster) -> Path:
    if raster.table:
        return raster.file / raster.name.rpartition("/")[2]
    if raster.scene_name:
        return raster.file.with_name(raster.scene_name + raster.suffix)
    return raster.file.parent if raster.suffix == ".adf" else raster.file
