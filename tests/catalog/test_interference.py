"""What one user does to a dataset or a layer while a job works on it."""

import pytest

from catalog import editing, inspection, jobs, kinds, publishing
from catalog.models import Dataset, Job, Layer
from catalog.progress import Progress
from catalog.publishing import Publication
from realscene_core.errors import Conflict, DataError
from tests.support.wuhan import BLUE, RED, colour_of, tile_path

pytestmark = pytest.mark.databases


@pytest.fixture
def draft(db, blue):
    dataset = inspection.select(Dataset(), [blue])
    inspection.start(dataset, echo=Progress())
    return Dataset.objects.get(pk=dataset.pk)


@pytest.fixture
def after(monkeypatch, draft):
    """`after("prepare", act)` does something once the data kind has taken that step."""

    def arrange(step, act):
        kind = kinds.data_kind(draft.kind)
        original = getattr(kind, step)

        def interfered(*arguments):
            result = original(*arguments)
            monkeypatch.setattr(kind, step, original)
            act()
            return result

        monkeypatch.setattr(kind, step, interfered)

    return arrange


def test_a_failed_job_is_not_run_again_beside_another(draft):
    first = publishing.start(draft, Publication("test"))
    with pytest.raises(Conflict):
        publishing.start(draft, Publication("other"))
    jobs.cancel(first)
    publishing.start(draft, Publication("other"))
    with pytest.raises(Conflict):
        jobs.retry(first)


def test_a_cancelled_job_holds_its_dataset_until_it_has_stopped(draft, after, run_jobs, get):
    def cancel_and_start_anew():
        jobs.cancel(job)
        with pytest.raises(Conflict):
            publishing.start(draft, Publication("test"))

    after("prepare", cancel_and_start_anew)
    job = publishing.start(draft, Publication("test", public=True))
    run_jobs()
    job.refresh_from_db()
    assert job.status == "cancelled" and not Layer.objects.exists() and not draft.folder.exists()
    jobs.retry(job)
    run_jobs()
    assert colour_of(get(tile_path())) == BLUE


def test_the_end_of_an_earlier_job_spares_a_later_ones_files(draft, after, get):
    earlier = Job(dataset=draft)
    after("prepare", lambda: publishing._clear_if_unpublished(earlier))
    publishing.start(draft, Publication("test", public=True), echo=Progress())
    assert colour_of(get(tile_path())) == BLUE


@pytest.mark.parametrize("step", ["inspect", "prepare"])
def test_a_dataset_deleted_during_a_job_stays_deleted(draft, after, step):
    after(step, lambda: editing.delete_dataset(Dataset.objects.get(), None))
    if step == "inspect":
        inspection.start(draft, echo=Progress())
    else:
        publishing.start(draft, Publication("test"), echo=Progress())
    assert Dataset.objects.get().status == "retired" and not Layer.objects.exists()


def test_options_whose_inspection_was_cancelled_are_not_published(draft, admin_user):
    jobs.cancel(inspection.correct(draft, "", {"relations": "/private.csv"}, admin_user))
    with pytest.raises(DataError, match="inspected"):
        publishing.start(Dataset.objects.get(), Publication("test"), admin_user)


def test_a_merge_never_undoes_a_change_made_meanwhile(
    draft, after, publish, get, red, run_jobs, monkeypatch
):
    served = publish(red)["WMTS"].dataset

    def edit():
        monkeypatch.setattr(kinds.data_kind(draft.kind), "merges", lambda dataset: True)
        served.touch()

    after("prepare", edit)
    job = publishing.start(draft, Publication("test", replace=True), echo=Progress())
    assert "changed while" in job.message and colour_of(get(tile_path())) == RED
    jobs.retry(job)
    run_jobs()
    assert colour_of(get(tile_path())) == BLUE
