"""7z, RAR and tar follow the rules of ZIP. Most are named data.zip here: the content decides."""

import gzip
import random
import shutil
import subprocess
from functools import partial
from pathlib import Path

import pytest
import rars

from realscene_core import archives, isolation
from realscene_core.archives import rules
from realscene_core.errors import DataError
from tests.core.test_archives import packed, unpack
from tests.support import needs
from tests.support.archives import LINK, rar4, rar5, sevenzip, tar

NOISE = random.Random(1).randbytes(50_000)
MEMBERS = {"成果/说明.txt": "实景三维".encode() * 900, "成果/DOM/a.tif": NOISE, "b": b"b"}
each_format = pytest.mark.parametrize("pack", [rar4, rar5, sevenzip, tar])
plain_tar = partial(tar, compression="")


def extracted(path):
    archives.extract(path, out := path.parent / "out")
    return {f.relative_to(out).as_posix(): f.read_bytes() for f in out.rglob("*") if f.is_file()}


@pytest.mark.parametrize("pack", [rar4, rar5, sevenzip, tar, plain_tar])
def test_contents_and_chinese_names_are_kept(tmp_path, pack):
    assert unpack(pack(MEMBERS | {"__MACOSX/._b": b"litter"}), tmp_path) == MEMBERS


@pytest.mark.parametrize("pack", [rar4, tar])
def test_gbk_names_are_decoded_before_backslashes(tmp_path, pack):
    assert unpack(pack({"成果\\謀划.tif".encode("gbk"): b"1"}), tmp_path) == {"成果/謀划.tif": b"1"}
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["成果"]


@pytest.mark.parametrize("pack", [rar4, rar5, plain_tar])
def test_a_stored_zip_file_is_not_taken_for_the_archive(tmp_path, pack):
    members = {"first": b"1", "last.zip": packed({"inner": b"2"})}
    assert unpack(pack(members), tmp_path) == members
    archives.extract_zip(tmp_path / "data.zip", tmp_path / "zip")
    assert [path.name for path in (tmp_path / "zip").iterdir()] == ["inner"]


@each_format
@pytest.mark.parametrize("name", ["../up", "a/../../up", "/top", "..\\up", "C:/drive", "link"])
def test_no_member_can_leave_the_folder(tmp_path, pack, name):
    content = pack({name: b"b"}, LINK) if name == "link" else pack({"fine": b"1", name: b"2"})
    with pytest.raises(DataError, match="leads outside"):
        unpack(content, tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["data.zip"]


def test_equal_files_that_rar_stores_once(tmp_path):
    members = {"a.prj": b"wkt", "b/b.prj": "a.prj"}
    assert unpack(rar5(members), tmp_path) == {"a.prj": b"wkt", "b/b.prj": b"wkt"}


@pytest.mark.parametrize("pack", [rar5, sevenzip])
def test_a_name_that_comes_twice_is_refused(tmp_path, pack):
    with pytest.raises(DataError, match="'a/b' more than once"):
        unpack(pack({"a/b": b"1", "a\\b": b"2"}), tmp_path)


@each_format
def test_size_count_and_room_are_bounded(tmp_path, settings, monkeypatch, pack):
    content = pack({"zeros": bytes(3 << 20), "more": b"1"})
    with monkeypatch.context() as patch, pytest.raises(DataError, match="more than 1 files"):
        patch.setattr(rules, "MAX_MEMBERS", 1)
        unpack(content, tmp_path)
    usage = shutil.disk_usage(tmp_path)._replace(free=1 << 20)
    with monkeypatch.context() as patch, pytest.raises(DataError, match="no room for the 3 MB"):
        patch.setattr(shutil, "disk_usage", lambda path: usage)
        unpack(content, tmp_path)
    settings.MAX_UNPACKED_BYTES = 1 << 20
    with pytest.raises(DataError, match="would expand to 3 MB"):
        unpack(content, tmp_path)


def test_a_member_cannot_outgrow_its_stated_size(tmp_path):
    with pytest.raises(ValueError, match="wrong size"):
        sum(rules.write_file(tmp_path / "a", 5, [b"1234"] * 9))
    assert (tmp_path / "a").stat().st_size == 4


@each_format
def test_a_changed_byte_is_noticed(tmp_path, pack):
    content = bytearray(pack(MEMBERS))
    content[len(content) * 2 // 3] ^= 1
    with pytest.raises(DataError, match=r"data\.zip is damaged"):
        unpack(content, tmp_path)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("pack", [rar5, sevenzip, tar, plain_tar])
def test_no_truncation_loses_a_file_silently(tmp_path, pack):
    content = pack({"a": b"a" * 512, "b": b"b" * 512})
    for length in range(512, 2560, 256) if pack is plain_tar else range(0, len(content), 23):
        with pytest.raises(DataError, match="damaged or incomplete"):
            unpack(content[:length], tmp_path)


@each_format
def test_damage_gives_right_contents_or_a_message(tmp_path, pack):
    members, chance = {"a/one.txt": b"one" * 9, "two.txt": b"two"}, random.Random(2)
    for _round in range(25):
        content = bytearray(pack(members))
        content[chance.randrange(len(content))] = chance.choice([0, 1, 47, 128, 255])
        try:
            assert unpack(content, tmp_path) == members
            shutil.rmtree(tmp_path / "out")
        except DataError:
            assert [path.name for path in tmp_path.iterdir()] == ["data.zip"]


def test_a_lone_compressed_file_is_named(tmp_path):
    with pytest.raises(DataError, match="not an archive"):
        unpack(gzip.compress(NOISE), tmp_path)


@each_format
def test_progress_is_reported_and_can_cancel(tmp_path, pack):
    (path := tmp_path / "data").write_bytes(pack(MEMBERS))
    shares = []
    archives.extract(path, tmp_path / "out", shares.append)
    assert shares == sorted(shares) and shares[-1] == pytest.approx(1, abs=0.01)

    def cancel(share):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        archives.extract(path, tmp_path / "cancelled", cancel)
    assert {each.name for each in tmp_path.iterdir()} == {"data", "out"}


def test_a_crash_of_the_decoder_is_a_message(tmp_path, monkeypatch):
    def crash(*arguments, **options):
        raise isolation.HelperDied(-11)

    monkeypatch.setattr(isolation, "call", crash)
    with pytest.raises(DataError, match="decoder crashed"):
        unpack(rar5(MEMBERS), tmp_path)


def compressed_rar(**options):
    builder = rars.RarBuilder(compression=1, **options)
    for name, content in MEMBERS.items():
        builder.add_bytes(content, name)
    return builder


@pytest.mark.parametrize("version", ["rar29", "rar50"])
def test_solid_rar(tmp_path, version):
    assert unpack(compressed_rar(format=version, solid=True).to_bytes(), tmp_path) == MEMBERS


@pytest.mark.parametrize("version", ["rar40", "rar50"])
@pytest.mark.parametrize("headers", [False, True])
def test_encrypted_rar(tmp_path, version, headers):
    builder = compressed_rar(format=version, password="x", encrypt_headers=headers)
    with pytest.raises(DataError, match="is encrypted"):
        unpack(builder.to_bytes(), tmp_path)


def rar5_volumes(folder):
    paths = compressed_rar(volume_size=20_000).write_volumes(folder / "成果.part1.rar")
    return list(map(Path, paths)), MEMBERS


def rar4_volumes(folder):
    builder = rars.RarBuilder(format="rar29", store=True, volume_size=20_000)
    builder.add_bytes(NOISE, "a.tif")
    return list(map(Path, builder.write_volumes(folder / "成果.rar"))), {"a.tif": NOISE}


def cut(folder, pack=sevenzip, suffix="7z"):
    content, paths = pack(MEMBERS), [folder / f"成果.{suffix}.00{n}" for n in (1, 2, 3)]
    for index, path in enumerate(paths):
        path.write_bytes(content[index * 20_000 :][:20_000])
    return paths, MEMBERS


@pytest.mark.parametrize(
    "write", [rar5_volumes, rar4_volumes, cut, partial(cut, pack=packed, suffix="zip")]
)
def test_volumes_are_found_from_any_of_them(tmp_path, write):
    paths, members = write(tmp_path)
    assert len(paths) == 3
    for path in paths:
        assert path.name.lower().endswith(archives.SUFFIXES)
        assert (archives.volumes(path), archives.stem(path)) == (paths, "成果")
    assert extracted(paths[0]) == members


@pytest.mark.parametrize("write", [rar5_volumes, rar4_volumes, cut])
@pytest.mark.parametrize("number", [1, 2, 3])
def test_a_missing_volume_is_named(tmp_path, write, number):
    paths, _members = write(tmp_path)
    paths.pop(number - 1).unlink()
    with pytest.raises(DataError, match=f"Volume {number} of .* is missing"):
        extracted(paths[0])


def test_separate_archives_called_parts_stay_apart(tmp_path):
    for number in (1, 2):
        (path := tmp_path / f"dom.part{number}.rar").write_bytes(rar5({f"{number}": b"x"}))
    assert archives.volumes(path) == [path]
    assert extracted(path) == {"2": b"x"}


def test_a_spanned_zip_file_is_named(tmp_path):
    paths = [tmp_path / "a.zip", tmp_path / "a.z01"]
    for path in paths:
        path.write_bytes(b"PK")
    assert archives.volumes(paths[1]) == paths
    with pytest.raises(DataError, match=r"in \.z01 volumes"):
        extracted(paths[0])


@pytest.mark.parametrize("ending", [".ZIP", ".Tar.GZ", ".tgz", ".part01.RAR", ".r07", ".7z.001"])
def test_stems(ending):
    assert archives.stem(Path(f"v1.2{ending}")) == "v1.2"


def by_7zip(folder, *switches):
    for name, content in (MEMBERS | {"empty": b""}).items():
        (folder / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "in" / name).write_bytes(content)
    command = [needs.program("7zz"), "a", *switches, "../a.7z", "."]
    subprocess.run(command, cwd=folder / "in", check=True, capture_output=True)
    return min(folder.glob("a.7z*"))


@pytest.mark.parametrize(
    "switch", ["-mx=9", "-mx=0", "-ms=off", "-m0=PPMd", "-m0=Deflate", "-mf=BCJ2", "-v7k"]
)
def test_what_7zip_writes(tmp_path, switch):
    assert extracted(by_7zip(tmp_path, switch)) == MEMBERS | {"empty": b""}


@pytest.mark.parametrize(
    ("switches", "reason"),
    [(["-px"], "encrypted"), (["-px", "-mhe"], "encrypted"), (["-m0=BZip2"], "default settings")],
)
def test_what_7zip_writes_and_we_refuse(tmp_path, switches, reason):
    with pytest.raises(DataError, match=reason):
        extracted(by_7zip(tmp_path, *switches))
