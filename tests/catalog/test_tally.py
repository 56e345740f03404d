from catalog.progress import Progress
from catalog.tally import Tally


class Log(Progress):
    def __init__(self):
        self.lines = []

    def log(self, line):
        self.lines.append(line)


def test_counts_that_add_up_are_only_logged():
    tally, log = Tally("points", read=900, written=891), Log()
    tally.drop("withheld", 9)
    tally.drop("noise", 0)
    assert tally.settle(log) == []
    assert log.lines == ["Count of points: 900 read, 891 written; withheld: 9"]


def test_an_unexplained_difference_is_a_warning():
    tally = Tally("rows", read=10, written=7)
    tally.drop("rejected")
    (warning,) = tally.settle(Log())
    assert "10 read, 7 written, and 1 left out" in warning
