import errno
from datetime import timedelta

import pytest
from django.utils import timezone

from catalog import jobs
from catalog.models import Job

pytestmark = [pytest.mark.databases, pytest.mark.django_db]


def outcome(job):
    job.refresh_from_db()
    return job.status


def fall_silent():
    long_ago = timezone.now() - timedelta(minutes=5)
    Job.objects.update(status=Job.Status.RUNNING, heartbeat_at=long_ago)


def test_a_job_queued_twice_runs_once_and_keeps_its_log(submit):
    job = submit(lambda job, progress: progress.log("一行") or {"answer": 42})
    jobs.run(job.pk)
    jobs.run(job.pk)
    assert (outcome(job), job.result, job.log.count("一行"), submit.ended) == (
        "done",
        {"answer": 42},
        1,
        ["done"],
    )


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (OSError(errno.ENOSPC, "no space"), "The disk is full."),
        (KeyError("/secret/path"), "(KeyError)"),
    ],
)
def test_a_failure_is_explained_and_can_be_retried(submit, error, message):
    def fail_once(job, progress):
        if job.attempts == 1:
            raise error

    job = submit(fail_once)
    jobs.run(job.pk)
    assert outcome(job) == "failed" and message in job.message and "secret" not in job.message
    assert jobs.retry(job)
    jobs.run(job.pk)
    assert outcome(job) == "done" and not jobs.retry(job)


def test_a_cancelled_job_stops_at_its_next_report(submit):
    steps = []

    def work(job, progress):
        for step in range(5):
            progress.advance(step / 5)
            steps.append(step)
            if step == 1:
                jobs.cancel(job)

    job = submit(work)
    jobs.run(job.pk)
    assert (outcome(job), steps, submit.ended) == ("cancelled", [0, 1], ["cancelled"])


def test_a_job_whose_worker_keeps_dying_is_queued_again_and_then_fails(submit):
    job, seen = submit(lambda job, progress: None), []
    for _death in range(3):
        fall_silent()
        jobs.recover()
        seen.append(outcome(job))
    assert (seen, submit.ended) == (["queued", "queued", "failed"], ["failed"])


def test_a_worker_that_was_given_up_on_cannot_finish_the_job(submit):
    def work(job, progress):
        fall_silent()
        jobs.recover()

    job = submit(work)
    jobs.run(job.pk)
    assert (outcome(job), submit.ended) == ("queued", [])
