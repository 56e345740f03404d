"""How long work tells of itself."""


class Progress:
    """Reports nothing; jobs and the command line pass one that does.

    Any call may raise `catalog.job_progress.Cancelled`. Calls are cheap, so make them often.
    """

    def advance(self, share: float, message: str = "") -> None:
        """`share` runs from 0 to 1."""

    def log(self, line: str) -> None:
        """Add a line to the log that the user reads."""

    def part(self, start: float, end: float) -> "Progress":
        """A progress for a step that takes this part of the whole."""
        return _Part(self, start, end)


class _Part(Progress):
    def __init__(self, whole: Progress, start: float, end: float) -> None:
        self.whole, self.start, self.end = whole, start, end

    def advance(self, share: float, message: str = "") -> None:
        self.whole.advance(self.start + min(max(share, 0), 1) * (self.end - self.start), message)

    def log(self, line: str) -> None:
        self.whole.log(line)
