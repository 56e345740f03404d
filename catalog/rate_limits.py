"""Limit each token's and each anonymous address's requests a minute.

A process counts alone and adds its count to the queue server's now and then, so the limit holds
across a cluster to within a few percent, and for each process alone while that server is down.
"""

import time
from dataclasses import dataclass

from django.conf import settings
from django.utils.translation import gettext as _
from redis import RedisError

from catalog.access import Caller
from catalog.jobs import queue_server
from realscene_core.errors import RateLimited
from realscene_core.request import Environ, client_address

_SHARES_PER_LIMIT = 50
_RETRY_SECONDS = 5
_MAX_CALLERS = 200_000


@dataclass(slots=True)
class _Count:
    shared: int = 0
    own: int = 0


class Limiter:
    def __init__(self) -> None:
        self.minute = 0
        self.counts: dict[str, _Count] = {}
        self.queue_failed = 0.0

    def admit(self, key: str, limit: int, now: float) -> None:
        if now // 60 != self.minute or len(self.counts) > _MAX_CALLERS:
            self.minute, self.counts = int(now // 60), {}
        count = self.counts.setdefault(key, _Count())
        if count.shared + count.own < limit:
            count.own += 1
            if count.own > limit // _SHARES_PER_LIMIT and now > self.queue_failed + _RETRY_SECONDS:
                self._share(key, count, now)
            if count.shared + count.own <= limit:
                return
        message = _("More than %d requests a minute. Wait, and try again.") % limit
        raise RateLimited(message, retry_after=60 - int(now % 60))

    def _share(self, key: str, count: _Count, now: float) -> None:
        name = f"realscene:rate:{self.minute}:{key}"
        own, count.own = count.own, 0
        count.shared += own
        try:
            pipeline = queue_server().pipeline(transaction=False)
            pipeline.incrby(name, own)
            pipeline.expire(name, 120)
            total = pipeline.execute()[0]
        except (RedisError, OSError):
            self.queue_failed = now
        else:
            count.shared = max(count.shared, total)


limiter = Limiter()


def enforce(caller: Caller, environ: Environ) -> None:
    if caller.user_id is None:
        if settings.ANONYMOUS_RATE:
            limiter.admit(client_address(environ), settings.ANONYMOUS_RATE, time.time())
    elif limit := settings.TOKEN_RATE if caller.rate_limit is None else caller.rate_limit:
        limiter.admit(f"{caller.user_id}/{caller.token_id}", limit, time.time())
