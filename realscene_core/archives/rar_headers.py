"""List the members of RAR 4 and RAR 5 archives, so that they are checked before any is decoded.

rars lists an archive only by loading it whole, and rarfile runs `unrar` on meeting a comment.
"""

import io
import stat
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from realscene_core.archives import rules
from realscene_core.archives.rules import Member
from realscene_core.params import from_wire

SIGNATURE = b"Rar!\x1a\x07"
_MAX_HEADER_BYTES = 2 << 20
_ESCAPED_NAME, _ESCAPED_BYTES = "\ufffe", 0xE000


class _Start(NamedTuple):
    is_volume: bool


class _File(NamedTuple):
    member: Member
    is_continued: bool
    continues: bool


class _End(NamedTuple):
    continues: bool


_Block = _Start | _File | _End


def is_volume(path: Path) -> bool:
    """A RAR file that will not say is taken at its name's word."""
    with suppress(OSError), path.open("rb") as file:
        if file.read(len(SIGNATURE)) != SIGNATURE:
            return False
        with suppress(rules.Encrypted, *rules.DAMAGE):
            return next(_blocks(file), None) != _Start(is_volume=False)
        return path.suffix.lower() != ".rar" or ".part" in path.name.lower()
    return False


def list_members(volumes: list[Path], most: int) -> list[Member]:
    members: list[Member] = []
    continues = False
    for volume in volumes:
        with volume.open("rb") as file:
            if file.read(len(SIGNATURE)) != SIGNATURE:
                raise ValueError(f"{volume.name} is not a RAR volume")
            continues = False
            for block in _blocks(file):
                if isinstance(block, _File) and not block.is_continued:
                    members.append(block.member)
                elif isinstance(block, _File) and not members:
                    raise rules.VolumeMissing(1)
                if not isinstance(block, _Start):
                    continues = block.continues or (continues and isinstance(block, _End))
                if len(members) > most:
                    return members
    if continues:
        raise rules.VolumeMissing(len(volumes) + 1)
    return members


def _blocks(file: BinaryIO) -> Iterator[_Block]:
    version = _read(file, 1)
    return _blocks_4(file) if version == b"\0" else _blocks_5(file)


def _read(file: BinaryIO, size: int) -> bytes:
    if not 0 <= size <= _MAX_HEADER_BYTES or len(data := file.read(size)) < size:
        raise EOFError("a header is cut short")
    return data


def _skip(file: BinaryIO, size: int) -> None:
    place = file.tell() + size
    if place > file.seek(0, io.SEEK_END):
        raise EOFError(f"{Path(file.name).name} is cut short")
    file.seek(place)


def _blocks_4(file: BinaryIO) -> Iterator[_Block]:
    # RAR 2 writes no closing block.
    while start := file.read(7):
        kind, flags, size = struct.unpack("<2xBHH", start)
        header = io.BytesIO(_read(file, size - 7))
        packed = int.from_bytes(header.read(4), "little") if flags & 0x8000 else 0
        if kind == 0x73:
            yield _Start(bool(flags & 0x01))
            if flags & 0x80:
                raise rules.Encrypted
        elif kind == 0x7B:
            yield _End(bool(flags & 0x01))
            return
        elif kind in (0x74, 0x7A):  # A file, or a record such as a comment.
            packed, length, host, name_size, mode = struct.unpack_from(
                "<IIB10xHI", header.getvalue()
            )
            header.seek(25)
            if flags & 0x100:
                high = struct.unpack("<II", _read(header, 8))
                packed, length = packed + (high[0] << 32), length + (high[1] << 32)
            if kind == 0x74:
                if flags & 0x04:
                    raise rules.Encrypted
                name = _name_4(_read(header, name_size), bool(flags & 0x200))
                name += "/" if flags & 0xE0 == 0xE0 else ""
                member = Member(name, length, host == 3 and stat.S_ISLNK(mode & 0xFFFF))
                yield _File(member, bool(flags & 0x01), bool(flags & 0x02))
        _skip(file, packed)


def _name_4(field: bytes, is_unicode: bool) -> str:
    """A name in the packer's code page, then perhaps in UTF-16, coded by its differences."""
    plain, _nul, coded = field.partition(b"\0")
    if not (is_unicode and coded):
        return from_wire(plain)
    codes, units = io.BytesIO(coded[1:]), bytearray()
    while selectors := codes.read(1):
        for shift in (6, 4, 2, 0):
            if not (low := codes.read(1)):
                break
            mode = selectors[0] >> shift & 3
            if mode < 3:
                units += low + (_read(codes, 1) if mode == 2 else coded[:1] if mode else b"\0")
                continue
            offset, high = (_read(codes, 1)[0], coded[0]) if low[0] & 0x80 else (0, 0)
            for byte in plain[len(units) // 2 :][: (low[0] & 0x7F) + 2]:
                units += bytes([(byte + offset) & 0xFF, high])
    return units.decode("utf-16-le", errors="replace")


def _number(stream: BinaryIO) -> int:
    """Seven bits to a byte, the lowest first."""
    value = 0
    for shift in range(0, 70, 7):
        byte = _read(stream, 1)[0]
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            break
    return value


def _blocks_5(file: BinaryIO) -> Iterator[_Block]:
    _read(file, 1)
    while True:
        checksum, start = _read(file, 4), file.tell()
        size = _number(file)
        prefix = file.tell() - start
        file.seek(start)
        whole = _read(file, prefix + size)
        if zlib.crc32(whole) != int.from_bytes(checksum, "little"):
            raise ValueError("a header has a bad CRC")
        header = io.BytesIO(whole[prefix:])
        kind, flags = _number(header), _number(header)
        extra_size = _number(header) if flags & 0x01 else 0
        packed = _number(header) if flags & 0x02 else 0
        if kind == 1:
            yield _Start(bool(_number(header) & 0x01))
        elif kind == 2:
            member = _member_5(header, whole[max(len(whole) - extra_size, 0) :])
            yield _File(member, bool(flags & 0x08), bool(flags & 0x10))
        elif kind == 4:
            raise rules.Encrypted
        elif kind == 5:
            yield _End(bool(_number(header) & 0x01))
            return
        _skip(file, packed)


def _member_5(header: BinaryIO, extra: bytes) -> Member:
    flags, size, mode = _number(header), _number(header), _number(header)
    _read(header, 4 * (flags & 0x06).bit_count())  # The time and the CRC.
    _compression, is_unix = _number(header), _number(header) == 1
    name = _name_5(header) + ("/" if flags & 0x01 else "")
    member = Member(name, size, is_unix and stat.S_ISLNK(mode & 0xFFFF))
    records = io.BytesIO(extra)
    while records.tell() < len(extra):
        record = io.BytesIO(_read(records, _number(records)))
        kind = _number(record)
        if kind == 1:
            raise rules.Encrypted
        if kind == 5:
            is_copy, _flags = _number(record) == 5, _number(record)
            member = member._replace(is_link=not is_copy, copy_of=_name_5(record) * is_copy)
    return member


def _name_5(stream: BinaryIO) -> str:
    name = from_wire(_read(stream, _number(stream)))
    if _ESCAPED_NAME in name:
        return rules.unescaped(name.replace(_ESCAPED_NAME, ""), _ESCAPED_BYTES)
    return name
