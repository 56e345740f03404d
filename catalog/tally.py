"""The check at the end of a job that whatever was read was written, or left out for a reason."""

from collections import Counter
from dataclasses import dataclass, field

from django.utils.translation import gettext as _

from catalog.progress import Progress


@dataclass
class Tally:
    """Count `read` at the source and `written` at the result: neither may follow from the other."""

    unit: str
    """What is counted, in the user's language, such as "points"."""
    read: int = 0
    written: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    """By the reason: a few words in the user's language. The reader warns of them itself."""

    def drop(self, reason: str, count: int = 1) -> None:
        if count:
            self.dropped[reason] += count

    def settle(self, progress: Progress) -> list[str]:
        """Log the counts. The result holds a warning if they do not add up."""
        counts = {"unit": self.unit, "read": self.read, "written": self.written}
        line = _("Count of %(unit)s: %(read)d read, %(written)d written") % counts
        progress.log("; ".join([line, *(f"{why}: {count}" for why, count in self.dropped.items())]))
        if self.read == self.written + self.dropped.total():
            return []
        message = _(
            "The counts of %(unit)s do not add up: %(read)d read, %(written)d written, and "
            "%(dropped)d left out for a known reason. Compare the layer with its source."
        )
        return [message % (counts | {"dropped": self.dropped.total()})]
