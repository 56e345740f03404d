import zipfile
from datetime import timedelta

import pytest
from django.conf import settings
from django.core.management import CommandError
from django.utils import timezone

from catalog import cleanup
from catalog.models import AuditEntry, Dataset, Job, Layer
from tests.support.rasters import solid, write_raster
from tests.support.wuhan import BLUE, RED, colour_of, tile_path

pytestmark = pytest.mark.databases


def stored_files():
    folders = (settings.DATA_DIR / name for name in ("sources", "datasets"))
    return {path for folder in folders for path in folder.rglob("*")}


def test_publish_prints_urls_and_needs_a_token_by_default(command, get, red):
    printed = command("publish", red, "--name", "test")
    assert "layers/test/tiles/{z}/{x}/{y}.png" in printed and "token create" in printed
    assert get(tile_path()).status_code == 401
    assert AuditEntry.objects.get().action == "layer.publish"


def test_a_file_from_elsewhere_is_served_after_it_is_deleted(publish, get, tmp_path):
    source = write_raster(tmp_path / "elsewhere.tif", solid(RED))
    publish(source)
    source.unlink()
    assert colour_of(get(tile_path())) == RED


def test_a_zip_is_unpacked(publish, get, red, tmp_path):
    with zipfile.ZipFile(tmp_path / "成果.zip", "w") as archive:
        archive.write(red, "成果/影像.tif")
    publish(tmp_path / "成果.zip")
    assert colour_of(get(tile_path())) == RED


def test_new_data_shows_at_once_and_the_old_goes_later(publish, get, red, blue, settings):
    settings.ROLLBACK_DAYS = 0
    old = publish(red, "--title", "kept")["WMTS"]
    before = get(tile_path())
    with pytest.raises(CommandError, match="--replace"):
        publish(blue)

    new = publish(blue, "--replace")["WMTS"]
    after = get(tile_path(), {"If-None-Match": before["ETag"]})
    assert (colour_of(before), colour_of(after)) == (RED, BLUE)
    assert (new.pk, new.title, new.nodes.count()) == (old.pk, "kept", 1)

    cleanup.sweep()
    assert old.dataset.folder.exists()
    Dataset.objects.update(updated_at=timezone.now() - timedelta(hours=1))
    with cleanup.paused():
        cleanup.sweep()
    assert old.dataset.folder.exists()
    cleanup.sweep()
    assert not old.dataset.folder.exists() and red.exists()
    assert list(Dataset.objects.all()) == [new.dataset]


def test_a_service_type_added_on_replacing_is_no_more_open_than_the_others(publish, red, blue):
    publish(red, "--types", "wmts", "--service", "survey", "--title", "kept", public=False)
    Layer.objects.update(downloadable=False, published=False)
    added = publish(blue, "--types", "wmts,wms", "--replace", public=False)["WMS"]
    assert (added.service.identifier, added.title) == ("survey", "kept")
    assert not (added.public or added.downloadable or added.published)


def truncated(folder):
    path = write_raster(folder / "cut.tif", solid(RED, 900))
    path.write_bytes(path.read_bytes()[:200_000])
    return path


def unknown(folder):
    (folder / "notes.docx").write_bytes(b"not data")
    return folder / "notes.docx"


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (lambda folder: write_raster(folder / "lost.tif", solid(RED), crs=None), "--crs"),
        (truncated, "cut.tif"),
        (unknown, "GeoTIFF"),
        (lambda folder: folder / "absent.tif", "does not exist"),
    ],
)
def test_bad_data_fails_with_advice_and_leaves_the_layer_as_it_was(
    publish, get, red, tmp_path, make, advice
):
    publish(red)
    files = stored_files()
    with pytest.raises(CommandError, match=advice):
        publish(make(tmp_path), "--replace")
    assert colour_of(get(tile_path())) == RED
    assert (Dataset.objects.count(), stored_files()) == (1, files)
    assert not Job.objects.filter(status__in=Job.OPEN).exists()


@pytest.mark.parametrize(
    ("flags", "name", "named"),
    [
        ([], "<script>alert(1)</script>测试", "cannot hold"),
        (["--service", "catalogservice"], "test", "reserved"),
        (["--types", "wtts"], "test", "WMTS"),
        (["--encoding", "gbk"], "test", "encoding"),
        (["--crs", "EPSG:1"], "test", "coordinate system"),
    ],
)
def test_a_bad_argument_is_named(publish, red, flags, name, named):
    with pytest.raises(CommandError, match=named):
        publish(red, *flags, name=name)
    assert not Layer.objects.exists()
