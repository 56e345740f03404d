import gc
import io

import pytest
from django.apps import apps
from django.contrib.auth.models import Group, Permission, User
from django.core.management import call_command
from django.db import transaction
from django.utils import translation

from catalog import jobs, snapshot
from catalog.models import Job, Layer
from tests.support.live import LiveSite
from tests.support.rasters import solid, write_raster
from tests.support.wuhan import BLUE, RED


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """With `--dist loadgroup`, tests that share a costly fixture go to one process."""
    for item in items:
        group = "demo" if "demo" in item.fixturenames else item.nodeid.partition("::")[0]
        item.add_marker(pytest.mark.xdist_group(group))


def pytest_collection_finish():
    """As in the server, the collector is spared the libraries."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _fresh_state():
    """Tests read messages in English; a service request without Accept-Language gets Chinese."""
    snapshot.expire()
    translation.activate("en")
    yield
    translation.deactivate()


@pytest.fixture(scope="session")
def _migrated_rows(django_db_setup, django_db_blocker):
    """What our migrations put into a new database, such as the directory's groups."""
    models = [model for model in apps.get_models() if not model.__module__.startswith("django")]
    with django_db_blocker.unblock():
        return [row for model in models for row in model._base_manager.all()]


@pytest.fixture(autouse=True)
def _refill_after_flush(request, django_db_blocker):
    """A test outside a transaction ends by emptying every table, which later tests would meet."""
    is_flushed = "transactional_db" in request.fixturenames
    rows = request.getfixturevalue("_migrated_rows") if is_flushed else []
    yield
    if rows:
        with django_db_blocker.unblock(), transaction.atomic():
            for row in rows:
                row.save_base(raw=True)


@pytest.fixture
def command(db):
    """Run a `realscene` command in this process; returns its stdout."""

    def run(*arguments):
        output = io.StringIO()
        call_command(*map(str, arguments), stdout=output)
        return output.getvalue()

    return run


@pytest.fixture
def publish(command):
    """`publish(path, "--flag", …, name=…)` returns the layers by service type."""

    def run(*arguments, name="test", public=True):
        command("publish", *arguments, "--name", name, *["--public"] * public)
        return {layer.service_type: layer for layer in Layer.objects.filter(name=name)}

    return run


@pytest.fixture
def make_token(command):
    return lambda *flags, user="reader": command("token", "create", user, *flags).strip()


@pytest.fixture
def get(client, db):
    """`get("RealSceneService", request="GetTile", …)`, in English unless headers say otherwise."""

    def run(path="RealSceneService", headers=None, **query):
        headers = {"Accept-Language": "en", **(headers or {})}
        return client.get(f"/realscene/services/{path}", query, headers=headers)

    return run


@pytest.fixture
def run_jobs(db):
    """Run queued jobs, and those that they queue, as a worker would."""

    def run():
        while job := Job.objects.filter(status=Job.Status.QUEUED).order_by("pk").first():
            jobs.run(job.pk)

    return run


@pytest.fixture
def site(tmp_path):
    """A LiveSite that is not serving yet."""
    with LiveSite(tmp_path) as live:
        yield live


@pytest.fixture
def imports(settings, tmp_path):
    folder = tmp_path / "import"
    folder.mkdir()
    settings.IMPORT_DIRS = [folder]
    return folder


@pytest.fixture
def red(imports):
    return write_raster(imports / "red.tif", solid(RED))


@pytest.fixture
def blue(imports):
    return write_raster(imports / "blue.tif", solid(BLUE))


@pytest.fixture
def staff(db):
    """`staff("view_layer", group=…)` makes a staff user with just those rights."""

    def make(*codenames, group=None):
        user = User.objects.create_user(f"staff{User.objects.count()}", is_staff=True)
        user.user_permissions.set(Permission.objects.filter(codename__in=codenames))
        user.groups.set(Group.objects.filter(name=group))
        return user

    return make


@pytest.fixture
def english(client):
    client.defaults["HTTP_ACCEPT_LANGUAGE"] = "en"
    return client


@pytest.fixture
def superuser(english, admin_user):
    english.force_login(admin_user)
    return english
