"""Small writers of RAR, 7z and tar, after the formats' descriptions. They take any name."""

import io
import lzma
import stat
import struct
import tarfile
import zlib

FILE, LINK = stat.S_IFREG | 0o644, stat.S_IFLNK | 0o777


def _raw(name):
    return name if isinstance(name, bytes) else name.encode()


def _crc(data):
    return struct.pack("<I", zlib.crc32(data))


def rar4(members, mode=FILE):
    """Stored, with names in the packer's code page."""

    def block(kind, flags, body=b""):
        header = struct.pack("<BHH", kind, flags, 7 + len(body)) + body
        return _crc(header)[:2] + header

    parts = [b"Rar!\x1a\x07\0", block(0x73, 0, bytes(6))]
    for name, data in members.items():
        fields = (len(data), len(data), 3, zlib.crc32(data), 0, 20, 0x30, len(_raw(name)), mode)
        parts += [block(0x74, 0x8000, struct.pack("<IIBIIBBHI", *fields) + _raw(name)), data]
    return b"".join([*parts, block(0x7B, 0x4000)])


def _vints(*numbers):
    coded = bytearray()
    for number in numbers:
        while number > 0x7F:
            coded.append(number & 0x7F | 0x80)
            number >>= 7
        coded.append(number)
    return bytes(coded)


def rar5(members, mode=FILE):
    """Stored. A member whose content is a str is a reference to the equal file of that name."""

    def block(body):
        return _crc(header := _vints(len(body)) + body) + header

    parts = [b"Rar!\x1a\x07\x01\0", block(_vints(1, 0, 0))]
    for name, data in members.items():
        named = _vints(0, 1, len(_raw(name))) + _raw(name)
        if isinstance(data, str):
            record = _vints(5, 5, 0, len(_raw(data))) + _raw(data)
            extra = _vints(len(record)) + record
            start = _vints(2, 3, len(extra), 0, 0, len(members[data]), mode)
            parts.append(block(start + named + extra))
        else:
            parts += [block(_vints(2, 2, len(data), 4, len(data), mode) + _crc(data) + named), data]
    return b"".join([*parts, block(_vints(5, 0, 0))])


def sevenzip(members, mode=FILE):
    """Solid LZMA2. No member may be empty."""

    def number(value):
        return b"\xff" + struct.pack("<Q", value)

    contents, count = list(members.values()), number(len(members))
    filters = [{"id": lzma.FILTER_LZMA2, "preset": 0, "dict_size": 1 << 20}]
    packed = lzma.compress(b"".join(contents), lzma.FORMAT_RAW, filters=filters)
    names = b"\0" + "".join(f"{name}\0" for name in members).encode("utf-16-le")
    modes = b"\1\0" + struct.pack("<I", mode << 16 | 0x8000) * len(members)
    header = b"".join(
        [
            b"\x01\x04\x06\0\1\x09" + number(len(packed)) + b"\0",
            b"\x07\x0b\1\0\1\x21\x21\1\x10\x0c" + number(sum(map(len, contents))) + b"\0",
            b"\x08\x0d" + count + b"\x09" + b"".join(number(len(data)) for data in contents[:-1]),
            b"\x0a\1" + b"".join(map(_crc, contents)) + b"\0\0",
            b"\x05" + count + b"\x11" + number(len(names)) + names,
            b"\x15" + number(len(modes)) + modes + b"\0\0",
        ]
    )
    start = struct.pack("<QQ", len(packed), len(header)) + _crc(header)
    return b"7z\xbc\xaf\x27\x1c\0\4" + _crc(start) + start + packed + header


def tar(members, mode=FILE, compression="gz"):
    buffer = io.BytesIO()
    with tarfile.open(
        fileobj=buffer, mode=f"w:{compression}", format=tarfile.GNU_FORMAT
    ) as archive:
        for name, data in members.items():
            info = tarfile.TarInfo(_raw(name).decode(errors="surrogateescape"))
            info.size, info.type = len(data), tarfile.SYMTYPE if mode == LINK else tarfile.REGTYPE
            archive.addfile(info, io.BytesIO(data))
    return buffer.getvalue()
