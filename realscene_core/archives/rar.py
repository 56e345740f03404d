"""Decode RAR with rars, which checks every member's CRC. This runs in the helper process."""

import os
import re
import shutil
from contextlib import suppress
from pathlib import Path

from realscene_core.archives import rules
from realscene_core.archives.rules import Member
from realscene_core.faults import is_panic

# Larger members are decoded as a stream.
_BUFFERED_BYTES = 16 << 20


def write_members(volumes: list[Path], members: list[Member], folder: Path) -> None:
    """rars writes only plain files, under names of its own, which differ from ours for GBK."""
    stored = [member for member in members if not member.copy_of]
    written = _decode(volumes, folder, sum(member.size for member in stored))
    for member, path in zip(stored, written, strict=True):
        if path.is_dir():
            continue
        if path.stat().st_size != member.size:
            raise ValueError(f"{member.name} has the wrong size")
        if not member.name:
            path.unlink()
        elif path != folder / member.name:
            path.rename(_vacant(folder / member.name))
    for member in members:
        if member.copy_of and member.name:
            if (folder / member.copy_of).stat().st_size != member.size:
                raise ValueError(f"{member.name} has the wrong size")
            shutil.copyfile(folder / member.copy_of, _vacant(folder / member.name))
    for place, _folders, files in os.walk(folder, topdown=False):
        if not files and Path(place) != folder:
            with suppress(OSError):
                os.rmdir(place)


def _vacant(path: Path) -> Path:
    if path.exists():
        raise ValueError(f"{path.name} is in it twice")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _decode(volumes: list[Path], folder: Path, size: int) -> list[Path]:
    """The files and folders that were written, in the archive's order."""
    import rars

    options = rars.ReadOptions(
        max_total_output_bytes=size, rar50_buffered_decode_limit=_BUFFERED_BYTES
    )
    try:
        return list(rars.extract_volumes(volumes, folder, options=options))
    except rars.PasswordRequired:
        raise rules.Encrypted from None
    except rars.UnsupportedRarFeature as error:
        raise rules.Unsupported(str(error)) from None
    except rars.Error as error:
        raise ValueError(str(error)) from None
    except BaseException as error:
        if match := re.search(r"\(os error (\d+)\)", str(error)):
            raise OSError(int(match[1]), os.strerror(int(match[1]))) from None
        if is_panic(error):
            raise ValueError(str(error)) from None
        raise
