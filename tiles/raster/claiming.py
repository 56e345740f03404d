"""Make claims of the rasters that the survey has sorted."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from catalog.survey import products
from catalog.survey.claims import Claim, Pool
from catalog.survey.products import Product
from realscene_core.dictionaries import DEM, DSM
from tiles.raster import dates, sorting
from tiles.raster.listing import Raster, differ
from tiles.raster.sorting import Series


def claims(pool: Pool, data_types: Sequence[str]) -> Iterator[Claim]:
    """One for each product of these data types, the one with most sheets first."""
    groups: dict[tuple[str, str], list[Series]] = defaultdict(list)
    for series in pool.memo(sorting.sort):
        if series.data_type in data_types:
            groups[series.data_type, _likeness(pool, series)].append(series)
    found = [
        (alike[0].is_nameless, claim)
        for (data_type, likeness), alike in groups.items()
        for claim in _claims(pool, alike, data_type, likeness)
    ]
    found.sort(key=lambda each: (each[0], -len(each[1].named_after), each[1].data_type))
    yield from (claim for _is_nameless, claim in found)


def _likeness(pool: Pool, series: Series) -> str:
    """Heights of any pixel type can be put together, and pictures only of one."""
    first, layout = series.first, "" if series.data_type in (DEM, DSM) else series.layout
    is_nameless = series.is_nameless and not pool.is_named(first.file)
    return f"{layout} {first.product_type} {series.oddity} {is_nameless} {not first.resolution}"


def _claims(pool: Pool, alike: list[Series], data_type: str, likeness: str) -> Iterator[Claim]:
    is_heights = data_type in (DEM, DSM)
    series_of = {raster: series for series in alike for raster in series.rasters}
    rasters = sorted(series_of, key=lambda raster: raster.name)
    for raster in rasters if not is_heights else ():
        raster.is_dated = bool(raster.product_type) or dates.names_a_day(raster.name)
    # Heights on the same ground hide each other for good, whereas scenes can be chosen by time.
    is_apart = is_heights and not all(pool.is_named(raster.file) for raster in rasters)
    found = products.products(rasters, not is_heights, differ if is_heights else None)
    for product, table in _by_table(found):
        members = dict.fromkeys(series_of[raster] for raster in product.sheets)
        guesses = [guess for series in members for guess in series.guesses][:3]
        # Of scenes with dates, a caller can ask for each.
        is_dated = not is_heights and dates.hints_hold(raster.name for raster in product.sheets[:9])
        yield Claim(
            [file for raster in product.sheets for file in raster.own_files],
            data_type,
            named_after=[_main(raster) for raster in product.sheets],
            # One that holds entities too is counted with those.
            shared=[raster.file for raster in product.sheets if raster.suffix == ".gpkg"],
            options={"table": table} if table else {},
            family=None if table else f"{likeness} {product.edition if is_apart else 0}",
            guesses=guesses + (product.doubles if is_heights else []),
            sample=product.sample,
            overlaps=bool(product.edition) and not is_dated,
            systems={raster.crs for raster in product.sheets} - {""},
            is_doubtful=bool(alike[0].oddity or not alike[0].first.resolution),
        )


def _by_table(found: list[Product[Raster]]) -> Iterator[tuple[Product[Raster], str]]:
    """A dataset has all of a GeoPackage's tables of one sort, or else just one, which it names."""
    for product in found:
        counts = Counter(raster.file for raster in product.sheets)
        whole = [raster for raster in product.sheets if counts[raster.file] >= raster.like_tables]
        if len(whole) == len(product.sheets):
            yield product, ""
            continue
        if whole:
            yield Product(whole, product.pattern), ""
        for raster in product.sheets:
            if counts[raster.file] < raster.like_tables:
                yield Product([raster], product.pattern), raster.table


def _main(raster: Raster) -> Path:
    if raster.table:
        return raster.file / raster.name.rpartition("/")[2]
    if raster.scene_name:
        return raster.file.with_name(raster.scene_name + raster.suffix)
    return raster.file.parent if raster.suffix == ".adf" else raster.file
