"""Which files of a dataset are models."""

from pathlib import Path

from catalog.sources import Source

OSGB = "OSGB"
SUFFIXES = {OSGB: (".osgb",), "OBJ": (".obj",), "glTF": (".glb", ".gltf")}


def model_files(source: Source) -> tuple[str, list[Path]]:
    """The format's name and its files.

    A survey is often delivered in several formats side by side, so OSGB is taken alone, and of
    other models that share a name only one.
    """
    if files := source.with_suffix(*SUFFIXES[OSGB]):
        return OSGB, files
    chosen: dict[Path, tuple[str, Path]] = {}
    for name, suffixes in SUFFIXES.items():
        for file in source.with_suffix(*suffixes):
            chosen.setdefault(file.with_suffix(""), (name, file))
    names = dict.fromkeys(name for name, _file in chosen.values())
    return ", ".join(names), [file for _name, file in chosen.values()]
