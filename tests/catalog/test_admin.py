import re

import pytest
from django.contrib import admin
from django.contrib.auth.models import User
from django.urls import reverse
from lxml import html

from catalog import groups
from catalog.models import AuditEntry, Dataset, DirectoryNode, Job, Layer, Token
from tests.support.rasters import solid, write_raster
from tests.support.wuhan import BLUE, RED, colour_of, tile_path

SCRIPT = "<script>alert(1)</script>测试"
PUBLISH = "/admin/catalog/dataset/publish/"


def submit(client, url, **changes):
    """Post a page's form as a browser would: with what it shows, and these changes."""
    page = html.fromstring(client.get(url).content)
    form = next(
        form
        for form in page.forms
        if form.get("class") != "language" and form.get("id") != "logout-form"
    )
    values = {}
    for name, value in form.form_values():
        values.setdefault(name, []).append(value)
    values = {name: value for name, value in (values | changes).items() if value is not None}
    return client.post(url, values)


@pytest.fixture
def wizard(run_jobs):
    """Go through the three steps; returns the last response."""

    def run(client, data, start=PUBLISH, types=None, **metadata):
        step = submit(client, start, **data).url
        run_jobs()
        step = submit(client, step, **types or {}).url
        run_jobs()
        response = submit(client, step, **metadata)
        run_jobs()
        return response

    return run


@pytest.mark.databases
def test_a_publisher_uploads_without_scripts(english, staff, wizard, get, red):
    english.force_login(staff(group=groups.PUBLISHERS))
    with red.open("rb") as file:
        metadata = {"name": "test", "service": "survey", "provider": "测绘院", "public": "on"}
        response = wizard(english, {"files": file}, types={"service_types": ["WMTS"]}, **metadata)
    assert "survey/layers/test/tiles/" in english.get(response.url).text
    assert colour_of(get(tile_path(service="survey"))) == RED
    layer = Layer.objects.get()
    assert (layer.service.provider, layer.nodes.get().parent.code) == ("测绘院", "002")


def test_a_missing_crs_is_asked_for(superuser, run_jobs, imports):
    write_raster(imports / "lost.tif", solid(RED), crs=None)
    step = submit(superuser, PUBLISH, paths="lost.tif").url
    assert "data-progress" in superuser.get(step).text
    run_jobs()
    assert "has no coordinate system" in superuser.get(step).text
    submit(superuser, step, option_crs="EPSG:4547", again="1")
    run_jobs()
    assert "114.20" in superuser.get(step).text


@pytest.mark.parametrize("path", ["../outside.tif", "{folder}/outside.tif", "link.tif"])
def test_a_path_outside_the_import_folders_is_refused(superuser, imports, tmp_path, path):
    (imports / "link.tif").symlink_to(write_raster(tmp_path / "outside.tif", solid(RED)))
    assert (
        "not in an import folder"
        in submit(superuser, PUBLISH, paths=path.format(folder=tmp_path)).text
    )
    assert not Dataset.objects.exists()


def test_a_dataset_is_published_again_under_another_name(superuser, wizard, publish, get, red):
    dataset = publish(red)["WMTS"].dataset
    assert (
        "a layer &#x27;test&#x27; exists"
        in wizard(superuser, {"dataset": dataset.pk}, name="test").text
    )
    wizard(superuser, {"dataset": dataset.pk}, name="twin", public="on")
    assert (colour_of(get(tile_path("twin"))), Dataset.objects.count()) == (RED, 1)


def test_a_layer_gets_new_data_and_keeps_its_settings(superuser, wizard, publish, get, red, blue):
    publish(red, "--title", "kept", "--service", "survey")
    wizard(superuser, {"paths": str(blue)}, start=f"{PUBLISH}?replace=test")
    assert colour_of(get(tile_path(service="survey"))) == BLUE
    assert set(Layer.objects.values_list("title", "public")) == {("kept", True)}


@pytest.mark.parametrize("opened", ["WMTS", "WMS"])
def test_new_data_leaves_each_service_type_its_own_access(
    superuser, wizard, publish, red, blue, opened
):
    publish(red, public=False)
    Layer.objects.filter(service_type=opened).update(public=True)
    wizard(superuser, {"paths": str(blue)}, start=f"{PUBLISH}?replace=test")
    assert {layer.dataset.name for layer in Layer.objects.all()} == {"blue.tif"}
    assert Layer.objects.get(public=True).service_type == opened


def test_a_layer_is_restyled_withdrawn_and_deleted(superuser, publish, get, red):
    layer = publish(red)["WMTS"]
    page = f"/admin/catalog/layer/{layer.pk}/change/"
    assert submit(superuser, page, style_bands="3,2,1", title="蓝").status_code == 302
    assert colour_of(get(tile_path())) == BLUE
    assert layer.nodes.get().name == "蓝"
    assert len({str(each.style) for each in Layer.objects.all()}) == 1

    superuser.post("/admin/catalog/layer/", {"action": "withdraw", "_selected_action": layer.pk})
    assert get(tile_path()).status_code == 404

    deletion = f"/admin/catalog/dataset/{layer.dataset_id}/delete/"
    assert "protected" in superuser.post(deletion, {"post": "yes"}).text
    for each in Layer.objects.all():
        superuser.post(f"/admin/catalog/layer/{each.pk}/delete/", {"post": "yes"})
    superuser.post(deletion, {"post": "yes"})
    assert Dataset.objects.get().status == Dataset.Status.RETIRED
    assert not DirectoryNode.objects.exclude(layer=None).exists()
    logged = set(AuditEntry.objects.filter(actor="admin").values_list("action", flat=True))
    assert logged == {"layer.change", "layer.withdraw", "layer.delete", "dataset.delete"}


@pytest.mark.parametrize(("for_all_types", "still_public"), [("on", 0), (None, 1)])
def test_a_change_reaches_the_other_service_types_if_wanted(
    superuser, publish, red, for_all_types, still_public
):
    page = f"/admin/catalog/layer/{publish(red)['WMTS'].pk}/change/"
    submit(superuser, page, public=None, for_all_types=for_all_types)
    assert Layer.objects.filter(public=True).count() == still_public


def test_a_rename_to_a_taken_name_is_refused(superuser, publish, red):
    publish(red, name="taken")
    layer = publish(red)["WMTS"]
    assert (
        "has this name"
        in submit(superuser, f"/admin/catalog/layer/{layer.pk}/change/", name="taken").text
    )


def test_a_token_is_shown_once_and_stored_hashed(superuser, publish, get, red):
    mine, _other = publish(red, public=False)["WMTS"], publish(red, name="other", public=False)
    response = submit(superuser, f"/admin/catalog/token/add/?all_layers=&layers={mine.pk}")
    secret = re.search(r"<code>(.+)</code>", response.text)[1]
    assert (
        get(tile_path(), token=secret).status_code,
        get(tile_path("other"), token=secret).status_code,
    ) == (200, 403)
    token = Token.objects.get()
    assert secret not in str(
        [*Token.objects.values(), *AuditEntry.objects.values(), response.cookies]
    )
    assert secret not in superuser.get(f"/admin/catalog/token/{token.pk}/change/").text

    superuser.post("/admin/catalog/token/", {"action": "revoke", "_selected_action": token.pk})
    assert get(tile_path(), token=secret).status_code == 401


def test_only_a_superuser_makes_anothers_management_token(english, staff, admin_user):
    english.force_login(staff("add_token"))
    response = submit(english, "/admin/catalog/token/add/", user=admin_user.pk, can_manage="on")
    assert (response.status_code, Token.objects.count()) == (403, 0)


def test_a_group_cannot_be_moved_into_itself(superuser):
    inner = DirectoryNode.objects.get(code="002")
    page = f"/admin/catalog/directorynode/{inner.parent_id}/change/"
    assert "inside itself" in submit(superuser, page, parent=inner.pk).text


def test_pages_need_their_rights(english, staff, publish, red):
    publish(red)
    job, dataset = Job.objects.first(), Dataset.objects.get()
    pages = [
        PUBLISH,
        f"/admin/catalog/dataset/{dataset.pk}/types/",
        f"/admin/catalog/job/{job.pk}/progress/",
        f"/admin/catalog/job/{job.pk}/change/",
    ]
    assert {english.get(page).status_code for page in pages} == {302}
    english.force_login(staff(group=groups.DATA_MANAGERS))
    assert {english.get(page).status_code for page in pages} == {403}
    english.force_login(staff(group=groups.PUBLISHERS))
    assert {english.get(page).status_code for page in pages} == {200}
    others = ("catalog/token", "catalog/remotenode", "auth/user")
    assert {english.get(f"/admin/{each}/").status_code for each in others} == {403}


@pytest.mark.databases
@pytest.mark.parametrize("language", ["en", "zh-CN"])
def test_every_page_opens_and_shows_users_text_as_text(
    superuser, publish, make_token, red, language
):
    publish(red, "--title", SCRIPT, "--abstract", SCRIPT, "--provider", SCRIPT)
    make_token(user=SCRIPT)
    Dataset.objects.update(name=SCRIPT)
    Job.objects.update(title=SCRIPT, message=SCRIPT, log=SCRIPT)
    superuser.defaults["HTTP_ACCEPT_LANGUAGE"] = language
    pages = ["/admin/", PUBLISH]
    for model in admin.site._registry:
        name = f"admin:{model._meta.app_label}_{model._meta.model_name}"
        pages += [reverse(f"{name}_changelist"), reverse(f"{name}_changelist", query={"q": "测"})]
        pages += [
            reverse(f"{name}_change", args=[row.pk]) for row in model._default_manager.all()[:2]
        ]
    for page in pages:
        response = superuser.get(page, follow=True)
        assert response.status_code == 200, page
        assert "<script>alert" not in response.text, page
    assert (
        "&lt;script&gt;alert(1)&lt;/script&gt;测试" in superuser.get("/admin/catalog/layer/").text
    )


def test_a_viewer_sees_a_layer_without_its_controls(english, staff, publish, red):
    layer = publish(red)["WMTS"]
    english.force_login(staff("view_layer"))
    page = english.get(f"/admin/catalog/layer/{layer.pk}/change/")
    assert page.status_code == 200 and "New data" not in page.text


@pytest.mark.databases
def test_guessing_a_password_is_stopped_for_that_address_only(english, db):
    User.objects.create_superuser("chief", password="right-password")

    def sign_in(password, address="192.0.2.1", username="chief"):
        form = {"username": username, "password": password}
        return english.post("/admin/login/", form, REMOTE_ADDR=address)

    assert [sign_in("wrong").status_code for _try in range(6)] == [200] * 5 + [429]
    assert sign_in("right-password")["Retry-After"] == "900"
    assert sign_in("right-password", "192.0.2.2").status_code == 302
    english.logout()
    sign_in("x", username="my-password-typed-here")
    assert "my-password" not in str(list(AuditEntry.objects.values()))
