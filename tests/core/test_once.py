import threading
from concurrent.futures import ThreadPoolExecutor

from realscene_core.once import cached_property


class Slow:
    def __init__(self):
        self.began, self.may_end, self.runs = threading.Event(), threading.Event(), 0

    @cached_property
    def value(self):
        self.runs += 1
        self.began.set()
        return self.may_end.wait(60)


def test_a_value_is_computed_once_and_holds_up_no_other_instance():
    slow, quick = Slow(), Slow()
    quick.may_end.set()
    with ThreadPoolExecutor(4) as pool:
        waiting = [pool.submit(lambda: slow.value) for _thread in range(4)]
        slow.began.wait(60)
        assert quick.value and not any(each.done() for each in waiting)
        slow.may_end.set()
    assert all(each.result() for each in waiting) and slow.runs == 1
