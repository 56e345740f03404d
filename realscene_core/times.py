"""Read times in every spelling that the standard shows, and write them in its first one."""

import re
from datetime import UTC, datetime

from django.utils import timezone

_SEPARATED = re.compile(
    r"(\d{4})[-/.年](\d{1,2})[-/.月](\d{1,2})日?"
    r"(?:[ T]*(\d{1,2})[:时](\d{1,2})分?(?::?(\d{1,2})秒?)?)?"
)
# A "+" that was not escaped in a URL arrives as a space.
_LOST_PLUS = re.compile(r"(T\d\d:\d\d(?::[\d.]+)?) (\d\d:?\d\d)$")


def parse_time(text: str) -> datetime:
    """Return an aware time; one without a zone is in the site's. Raises ValueError."""
    text = text.strip()
    if match := _SEPARATED.fullmatch(text):
        year, month, day, hour, minute, second = (int(part or 0) for part in match.groups())
        moment = datetime(year, month, day, hour, minute, second)
    else:
        moment = datetime.fromisoformat(_LOST_PLUS.sub(r"\1+\2", text))
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=timezone.get_default_timezone())
    try:
        moment.astimezone(UTC).astimezone(timezone.get_default_timezone())
    except OverflowError as error:
        raise ValueError(text) from error
    return moment


def format_time(moment: datetime | None) -> str | None:
    if moment is None:
        return None
    local = moment.astimezone(timezone.get_default_timezone())
    return local.replace(tzinfo=None).isoformat(" ", "seconds")
