"""Check passwords, and refuse to go on guessing them. The audit log is the count of failures."""

from datetime import timedelta
from typing import Any

from django.contrib.auth.backends import ModelBackend
from django.contrib.auth.models import User
from django.http import HttpRequest
from django.utils import timezone
from django.utils.crypto import salted_hmac
from django.utils.translation import gettext as _

from catalog.models import AuditEntry
from realscene_core.errors import RateLimited
from realscene_core.request import client_address

FAILURE = "login.fail"
PAUSE = timedelta(minutes=15)
FAILURES_PER_NAME = 5
FAILURES_PER_ADDRESS = 50


class ThrottledBackend(ModelBackend):
    """Failures count by address, so that nobody can lock a user out from elsewhere."""

    def authenticate(
        self,
        request: HttpRequest | None,
        username: str | None = None,
        password: str | None = None,
        **kwargs: Any,
    ) -> User | None:
        if request is None or username is None:
            return super().authenticate(request, username, password, **kwargs)
        address = client_address(request.META)
        # People type passwords into the name box, so an unknown name is kept only as a digest.
        name_key = salted_hmac(FAILURE, username).hexdigest()[:8]
        failures = AuditEntry.objects.filter(
            action=FAILURE, subject=address, time__gt=timezone.now() - PAUSE
        )
        keys = [detail["name_key"] for detail in failures.values_list("detail", flat=True)]
        if len(keys) >= FAILURES_PER_ADDRESS or keys.count(name_key) >= FAILURES_PER_NAME:
            message = _("Too many failed sign-ins. Try again in %d minutes.")
            raise RateLimited(message % (PAUSE.seconds // 60), retry_after=PAUSE.seconds)
        if "\0" in username:
            return None
        user = super().authenticate(request, username, password, **kwargs)
        if user is None:
            known = User.objects.filter(username=username).first()
            AuditEntry.record(FAILURE, address, known, name_key=name_key)
        return user
