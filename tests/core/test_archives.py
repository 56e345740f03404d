import io
import stat
import struct
import tempfile
import zipfile
import zlib
from pathlib import Path

import inflate64
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from realscene_core import archives
from realscene_core.errors import DataError


def packed(members, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def unpack(content, folder):
    (folder / "data.zip").write_bytes(content)
    archives.extract(folder / "data.zip", folder / "out")
    files = (path for path in (folder / "out").rglob("*") if path.is_file())
    return {path.relative_to(folder / "out").as_posix(): path.read_bytes() for path in files}


def test_names_from_chinese_windows_are_kept(tmp_path):
    # The second byte of 謀 is a backslash.
    name = "成果\\謀.tif".encode("gbk")
    content = packed({"x" * len(name): b"1"}).replace(b"x" * len(name), name)
    assert unpack(content, tmp_path) == {"成果/謀.tif": b"1"}


def test_a_name_in_the_unicode_path_field_wins(tmp_path):
    member, name = zipfile.ZipInfo("??.kml"), "水系.kml".encode()
    member.extra = struct.pack("<HHBI", 0x7075, 5 + len(name), 1, zlib.crc32(b"??.kml")) + name
    assert unpack(packed({member: b"1"}), tmp_path) == {"水系.kml": b"1"}


def link():
    member = zipfile.ZipInfo("link")
    member.external_attr = (stat.S_IFLNK | 0o777) << 16
    return member


@pytest.mark.parametrize("name", ["../up", "a/../../up", "/top", "..\\up", "C:/drive", link()])
def test_no_member_can_leave_the_folder(tmp_path, name):
    with pytest.raises(DataError, match="leads outside"):
        unpack(packed({"fine": b"1", name: b"2"}), tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["data.zip"]


@pytest.mark.parametrize(
    ("method", "reason"),
    [(zipfile.ZIP_DEFLATED, "would expand to 3 MB"), (zipfile.ZIP_BZIP2, "again with Deflate")],
)
def test_expansion_is_bounded(tmp_path, settings, method, reason):
    settings.MAX_UNPACKED_BYTES = 1 << 20
    with pytest.raises(DataError, match=reason):
        unpack(packed({"zeros": bytes(3 << 20)}, method), tmp_path)


def test_deflate64_is_read(tmp_path):
    content, deflater = "实景三维".encode() * 500, inflate64.Deflater()
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("big", deflater.deflate(content) + deflater.flush())
        member = archive.getinfo("big")
        member.compress_type, member.file_size, member.CRC = 9, len(content), zlib.crc32(content)
    assert unpack(buffer.getvalue(), tmp_path) == {"big": content}


MEMBERS = {"a/one.txt": b"one" * 40, "two.txt": b"two"}


@settings(derandomize=True, max_examples=400, deadline=None)
@given(
    st.dictionaries(
        st.integers(0, len(packed(MEMBERS)) - 1),
        st.sampled_from([0, 1, 8, 9, 12, 14, 47, 200, 255]),
        max_size=4,
    )
)
def test_a_damaged_archive_gives_right_contents_or_a_message(damage):
    content = bytearray(packed(MEMBERS))
    for place, byte in damage.items():
        content[place] = byte
    with tempfile.TemporaryDirectory() as folder:
        try:
            assert set(unpack(content, Path(folder)).values()) <= set(MEMBERS.values())
        except DataError:
            assert not Path(folder, "out").exists()
