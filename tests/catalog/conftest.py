import pytest

from catalog import job_progress, jobs


@pytest.fixture
def submit(monkeypatch):
    """Queue a job that runs `work(job, progress)`. `submit.ended` lists the ends announced."""
    monkeypatch.setattr(job_progress, "WRITE_SECONDS", 0)

    def run(work):
        job_type = jobs.JobType("trial", work, on_end=lambda job: run.ended.append(job.status))
        monkeypatch.setitem(jobs._types, "trial", job_type)
        return jobs.submit("trial", "A trial", {})

    run.ended = []
    return run
