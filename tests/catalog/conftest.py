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


@pytest.fixture
def api_as(english, make_token):
    def client_of(user):
        headers = {"Authorization": f"Bearer {make_token('--manage', user=user.username)}"}

        def call(method, path, body=None, status=None):
            kind = "application/octet-stream" if isinstance(body, bytes) else "application/json"
            sent = {} if method == "get" else {"data": body or {}, "content_type": kind}
            response = getattr(english, method)(f"/api/{path}", headers=headers, **sent)
            assert response.status_code == status if status else response.status_code < 300, (
                response.content
            )
            return response.json() if response.content else None

        return call

    return client_of


@pytest.fixture
def api(api_as, admin_user):
    return api_as(admin_user)
