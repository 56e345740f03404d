"""Feed mutated valid input to a parser, in a process whose time and memory are bounded.

Each case comes from its own seed, so a failure can be repeated. `FUZZ_SECONDS=600` runs each
property for that long instead of its usual few cases, and `FUZZ_SEED` chooses other cases.
"""

import copy
import itertools
import os
import pickle
import random
import re
import resource
import signal
import struct
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

from realscene_core.errors import RealsceneError

# Guards against a hang or a runaway allocation, far above what any case needs.
CPU_SECONDS = 10
RESIDENT_BYTES = 512 << 20
ADDRESS_BYTES = 3 << 30

_WORDS = (0, 1, 2, 0x7F, 0xFF, 0x7FFF, 0xFFFF, 0x10000, 1 << 24, 2**31 - 1, 2**31, 2**32 - 1)
_FLOATS = (float("nan"), float("inf"), -float("inf"), 3e38, -3e38, 1e-40, 0.0)
_NUMERALS = "0 -1 1 0.5 -0 1e308 -1e308 1e400 1e-400 nan inf 1000000 2147483648 1,5 1. .5 0x10 １"
_NUMERAL = re.compile(rb"-?\d+(?:\.\d+)?")
_VALUES = (
    *(None, True, False, 0, -1, 1, 0.5, 2**31, 2**63 - 1, -(2**63), 1e308, -1e308, 1e-308),
    *("", "0", "楼", "\0", "a" * 5000, [], [[]], [[[]]], [None], [0], {}, {"type": None}),
)


def mutated_bytes(dice, data):
    """Damage as disks, transfers and careless writers do it."""
    data = bytearray(data)
    for _change in range(dice.choice((1, 1, 1, 2, 3, 8))):
        # Headers hold the counts and lengths.
        at = dice.randrange(min(len(data), dice.choice((64, 1024, len(data)))) + 1)
        size = dice.choice((1, 2, 4, 8, 64, 1024))
        match dice.randrange(8):
            case 0:
                data[at : at + size] = dice.randbytes(size)
            case 1 | 2:
                data[at : at + 4] = struct.pack("<I", dice.choice(_WORDS))
            case 3:
                data[at : at + 4] = struct.pack("<f", dice.choice(_FLOATS))
            case 4:
                del data[at : at + size]
            case 5:
                del data[at:]
            case 6:
                data[at:at] = data[at : at + size] * dice.choice((1, 2, 40, 1000))
            case 7 if at < len(data):
                data[at] ^= 1 << dice.randrange(8)
    return bytes(data)


def mutated_text(dice, data, words=()):
    """The same for bytes of text, whose numbers, words and lines change too."""
    for _change in range(dice.choice((1, 1, 2, 4))):
        numbers, way = list(itertools.islice(_NUMERAL.finditer(data), 500)), dice.randrange(6)
        pieces = re.findall(rb"[^\n]*\n?" if way == 2 else rb"\s*(?:[\w.\x80-\xff]+|\S)|\s+", data)
        at = dice.randrange(len(pieces) + 1)
        if way == 0 and numbers:
            start, end = dice.choice(numbers).span()
            numeral = dice.choice([*_NUMERALS.split(), "9" * 19, "9" * 5000])
            data = data[:start] + numeral.encode() + data[end:]
        elif way == 1 and words:
            pieces[at : at + dice.randrange(2)] = [b" " + dice.choice(words).encode() + b" "]
            data = b"".join(pieces)
        elif way < 5:
            run = pieces[at : at + dice.randint(1, 4)]
            times = dice.choice((0, 0, 2, 3, 25, 39, 1000, 30_000))
            pieces[at : at + len(run)] = run * min(times, 2_000_000 // (sum(map(len, run)) + 1))
            data = b"".join(pieces)
        else:
            data = mutated_bytes(dice, data)
    return data


def mutated_json(dice, document):
    """A copy in which some members are missing, of another type, repeated, moved or nested."""
    holder = [copy.deepcopy(document)]
    for _change in range(dice.choice((1, 1, 2, 3))):
        places = list(itertools.islice(_places(holder), 2000))
        (parent, key), (other, other_key) = dice.choice(places), dice.choice(places)
        match dice.randrange(6):
            case 0 if parent is not holder:
                del parent[key]
            case 1:
                parent[key] = copy.deepcopy(other[other_key])
            case 2:
                for _level in range(dice.choice((1, 1, 2, 60))):
                    parent[key] = [parent[key]]
            case 3 if isinstance(parent[key], list):
                times = min(dice.choice((2, 50, 3000)), 300_000 // len(repr(parent[key])) + 1)
                parent[key] = [copy.deepcopy(each) for each in parent[key] * times]
            case _:
                parent[key] = copy.deepcopy(dice.choice(_VALUES))
    return holder[0]


def _places(node):
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from _places(node[key])


def survive(make, parse, cases=300):
    """`parse(make(dice))` must return, or raise one of our errors. Both must happen sometimes."""
    with tempfile.TemporaryFile() as report, tempfile.TemporaryFile() as counter:
        child = os.fork()
        if not child:
            try:
                pickle.dump(_run(make, parse, cases, counter), report)
                report.flush()
            finally:
                os._exit(0)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        number = int(os.pread(counter.fileno(), 20, 0))
        report.seek(0)
        outcomes, fault = pickle.load(report) if status == 0 else (None, _cause_of_death(status))
    assert not fault, f"case {number}: {fault}\n{make(_dice(number))!r:.2000}"
    print(dict(outcomes))
    assert outcomes["read"] and outcomes["refused"], outcomes


def _dice(number):
    return random.Random(f"{os.environ.get('FUZZ_SEED', '')}/{number}")


def _cause_of_death(status):
    is_late = status == -signal.SIGPROF
    return f"it ran past {CPU_SECONDS} s" if is_late else f"the process ended with {status}"


def _peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss << 10


def _run(make, parse, cases, counter):
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + ADDRESS_BYTES,) * 2)
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    seconds, began, resident = float(os.environ.get("FUZZ_SECONDS", 0)), time.monotonic(), _peak()
    outcomes = Counter()
    for number in itertools.count() if seconds else range(cases):
        os.pwrite(counter.fileno(), b"%20d" % number, 0)
        try:
            case = make(_dice(number))
            # The signal kills, so it also stops native code that holds Python's lock.
            signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
            parse(case)
            outcomes["read"] += 1
        except RealsceneError:
            outcomes["refused"] += 1
        except BaseException:
            return outcomes, traceback.format_exc()
        signal.setitimer(signal.ITIMER_PROF, 0)
        if (grown := _peak() - resident) > RESIDENT_BYTES:
            return outcomes, f"it took {grown >> 20} MB"
        if seconds and time.monotonic() - began > seconds:
            break
    return outcomes, None
