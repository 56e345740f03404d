"""Tell the main raster files from their sidecars, almost by names alone."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from catalog.sources import Source
from tiles.raster import geopackage, sidecars
from tiles.raster.sidecars import GRID_HEADER, Listing

_PICTURES = (".png", ".jpg", ".jpeg")
# Other things have these suffixes too.
_NEED_HEADER = ("", ".flt", ".dat", ".raw", ".bin", ".envi")
_GRID_EXTRAS = ("log", "metadata.xml")
_LONGEST_METADATA = 4 << 20

Folders = dict[str, dict[str, Path]]


def rasters_among(files: Sequence[Path]) -> dict[Path, list[Path]]:
    """Each main raster file, in the order given, with the other files that belong to it.

    An ArcGIS Grid's main file is its hdr.adf. A file may belong to several rasters.
    """
    folders: Folders = defaultdict(dict)
    for file in files:
        folder, _slash, name = str(file).rpartition("/")
        folders[folder][name] = file
    found: dict[int, list[Path]] = {}
    listings = {folder: Listing(members) for folder, members in folders.items()}
    for folder, members in folders.items():
        for name, file in members.items():
            if name.lower() == GRID_HEADER:
                found[id(file)] = list(_grid_files(folder, folders, listings))
            elif (own := _own_files(name, members, listings[folder])) is not None:
                found[id(file)] = own
    return {file: found[id(file)] for file in files if id(file) in found}


def _own_files(name: str, members: dict[str, Path], listing: Listing) -> list[Path] | None:
    """None unless this is a main file."""
    suffix = sidecars.split(name)[1]
    own = list(listing.sidecars(name))
    if suffix in _NEED_HEADER:
        if not any(ending in (".hdr", f"{suffix}.hdr") for _name, ending in own):
            return None
    elif suffix in _PICTURES:
        worlds = sidecars.world_suffixes(suffix)
        if not any(ending.endswith(worlds) for _name, ending in own) and not any(
            ending == f"{suffix}.aux.xml" and _has_transform(members[each]) for each, ending in own
        ):
            return None
    elif suffix == ".gpkg":
        if not geopackage.raster_tables(members[name]):
            return None
        own += [(name + end, end) for end in ("-wal", "-shm") if name + end in members]
    return [members[each] for each, _ending in own]


def _has_transform(metadata: Path) -> bool:
    try:
        with metadata.open("rb") as file:
            text = file.read(_LONGEST_METADATA)
        return any(tag in text for tag in (b"<GeoTransform", b"<GCPList", b"<SourceGCPs"))
    except OSError:
        return False


def _grid_files(folder: str, folders: Folders, listings: dict[str, Listing]) -> Iterator[Path]:
    for name, file in folders[folder].items():
        lowered = name.lower()
        if lowered != GRID_HEADER and (".adf" in lowered or lowered in _GRID_EXTRAS):
            yield file
    workspace, slash, grid = folder.rpartition("/")
    if workspace in folders:
        yield from (folders[workspace][name] for name, _ in listings[workspace].sidecars(grid))
    for info in ("info", "INFO", "Info"):
        for name, file in folders.get(workspace + slash + info, {}).items():
            if name.lower().startswith("arc"):
                yield file


def neighbours(file: Path) -> list[Path]:
    """What lies beside a file on disk and would belong to it, if it is a raster."""
    if file.suffix.lower() == ".adf":
        names = sidecars.listing_of(file.parent).names
        near = [file.with_name(name) for name in names if name.lower().endswith(".adf")]
    else:
        near = list(sidecars.beside(file).values())
    return [each for each in near if each != file and sidecars.is_near(each, file)]


def is_text_grid(path: Path) -> bool:
    """Whether a main file is for the NSDTF reader. GTOPO30's .dem files are BIL, with a .hdr."""
    is_dem = path.suffix.lower() == ".dem"
    return is_dem and not sidecars.one_of(sidecars.beside(path), ".dem", ".hdr")


def rasters_in(source: Source) -> list[Path]:
    """The main files. One that was selected by itself has its sidecars beside it, unselected."""
    selected = set(source.paths)
    files = [
        each
        for file in source.files
        for each in ([file, *neighbours(file)] if file in selected else [file])
    ]
    return list(rasters_among(list(dict.fromkeys(files))))
