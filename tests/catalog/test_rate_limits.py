import pytest
from redis import Redis

from catalog import rate_limits
from catalog.models import Token
from realscene_core.errors import RateLimited
from tests.support import services


@pytest.fixture(autouse=True)
def _one_minute(monkeypatch):
    class Clock:
        time = staticmethod(lambda: 6000.0 + 15)

    monkeypatch.setattr(rate_limits, "time", Clock)
    monkeypatch.setattr(rate_limits, "limiter", rate_limits.Limiter())


def statuses(get, count, **query):
    return [get("CatalogService", request="GetData", **query).status_code for _each in range(count)]


def test_each_anonymous_address_has_its_own_limit(get, client, settings):
    settings.ANONYMOUS_RATE = 3
    assert statuses(get, 4) == [200, 200, 200, 429]
    assert get("CatalogService", request="GetData", token="made-up")["Retry-After"] == "45"
    client.defaults["REMOTE_ADDR"] = "192.0.2.7"
    assert statuses(get, 1) == [200]


def test_a_tokens_own_limit_overrides_the_sites(get, make_token, settings):
    settings.TOKEN_RATE = 2
    usual, unlimited = make_token(), make_token()
    Token.objects.filter(prefix=unlimited[:6]).update(rate_limit=0)
    assert statuses(get, 3, token=usual) == [200, 200, 429]
    assert statuses(get, 3, token=unlimited) == [200, 200, 200]


def test_processes_share_a_limit_which_begins_again_each_minute(monkeypatch):
    def admitted(limiter, now):
        try:
            limiter.admit("caller", 1000, now)
        except RateLimited:
            return False
        return True

    with services.running(services.Redis) as server:
        client = Redis.from_url(server.url)
        monkeypatch.setattr(rate_limits, "queue_server", lambda: client)
        limiters = [rate_limits.Limiter(), rate_limits.Limiter()]
        assert 950 <= sum(admitted(limiters[number % 2], 6000) for number in range(3000)) <= 1050
        assert admitted(limiters[0], 6060)
