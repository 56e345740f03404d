"""The list of rows that an import rejected or changed, as a CSV file that Excel opens."""

import csv
import re
from collections import Counter
from pathlib import Path
from typing import Self

from django.utils.translation import gettext as _

NAME = "import-report.csv"
_EXAMPLES = 5
_NEGATIVE = re.compile(r"-[0-9]+(?:\.[0-9]+)?")


class Report:
    def __init__(self, folder: Path) -> None:
        self.path = folder / NAME
        self.counts: Counter[bool] = Counter()
        self.examples: dict[bool, list[str]] = {True: [], False: []}

    def __enter__(self) -> Self:
        self._stream = self.path.open("w", encoding="utf-8-sig", errors="replace", newline="")
        self._writer = csv.writer(self._stream)
        self._writer.writerow(
            [_("Source"), _("Row"), _("Identity code"), _("Outcome"), _("Reason")]
        )
        return self

    def __exit__(self, *exception: object) -> None:
        self._stream.close()
        if not self.counts:
            self.path.unlink()

    def reject(self, source: str, row: int, code: str, reason: str) -> None:
        self._add(True, source, row, code, reason)

    def note(self, source: str, row: int, code: str, reason: str) -> None:
        """A row that was imported, but not quite as it stood."""
        self._add(False, source, row, code, reason)

    def _add(self, rejected: bool, source: str, row: int, code: str, reason: str) -> None:
        outcome = _("Not imported") if rejected else _("Imported")
        self._writer.writerow([inert(source), row, inert(code), outcome, inert(reason)])
        self.counts[rejected] += 1
        if len(self.examples[rejected]) < _EXAMPLES:
            names = {"source": source, "row": row, "reason": reason}
            self.examples[rejected].append(_("%(source)s, row %(row)d: %(reason)s") % names)

    def warnings(self) -> list[str]:
        messages = {
            True: _("Rows that could not be used: %(count)d. See %(report)s. First: %(example)s"),
            False: _("Notes on imported rows: %(count)d. See %(report)s. First: %(example)s"),
        }
        return [
            message % {"count": self.counts[key], "report": NAME, "example": self.examples[key][0]}
            for key, message in messages.items()
            if self.counts[key]
        ]


def inert(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    # Apostrophes of its own get one more too, so that a reader can always take one away.
    is_risky = text.lstrip("'").startswith(("=", "+", "-", "@", "\t", "\r"))
    return "'" + text if is_risky and not _NEGATIVE.fullmatch(text) else text
