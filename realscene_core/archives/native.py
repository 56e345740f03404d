"""Unpack with a native decoder, in the helper process, where it may crash and can be stopped."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from itertools import accumulate
from pathlib import Path

from django.utils.translation import gettext as _

from realscene_core import isolation
from realscene_core.archives import rules
from realscene_core.archives.rules import Member
from realscene_core.errors import DataError, excerpt

Lister = Callable[[list[Path], int], list[Member]]
"""Gives the members of these volumes, and stops once it has more than so many."""
Writer = Callable[[list[Path], list[Member], Path], None]
"""Writes the members, which are now named as `rules.checked_name` says, into a folder."""

# 7-Zip's largest usual dictionary is 1.5 GB.
_MAX_BYTES = 2 << 30


def unpack(into: rules.Target, lister: Lister, writer: Writer) -> None:
    try:
        _unpack(into, lister, writer)
    except rules.Encrypted:
        raise rules.encrypted() from None
    except rules.VolumeMissing as error:
        raise rules.volume_missing(into.volumes[0], error.args[0]) from None
    except (rules.Unsupported, MemoryError) as error:
        message = _(
            "%(name)s uses a compression that is unsupported or needs too much memory "
            "(%(error)s). Pack it again with the default settings."
        )
        reason = str(error) or f"> {_MAX_BYTES >> 20} MB"
        raise DataError(message % {"name": into.name, "error": reason}) from None
    except isolation.HelperDied:
        raise rules.damaged(into.volumes[0], _("its decoder crashed")) from None


def _unpack(into: rules.Target, lister: Lister, writer: Writer) -> None:
    # The helper may have been started in another working directory.
    volumes, folder = [path.absolute() for path in into.volumes], into.folder.absolute()
    listed = isolation.call(
        lister, volumes, rules.MAX_MEMBERS, watch=lambda: into.report(0), max_bytes=_MAX_BYTES
    )
    rules.check_count(len(listed))
    members = [
        Member(
            rules.checked_name(each.name, each.is_link),
            each.size,
            copy_of=rules.checked_name(each.copy_of, False),
        )
        for each in listed
    ]
    names = Counter(member.name for member in members if member.name)
    if twice := next((name for name, count in names.items() if count > 1), ""):
        message = _("The archive holds %s more than once. Pack it again.")
        raise DataError(message % excerpt(twice))
    into.admit(sum(member.size for member in members))
    done = _gauge(members, folder)
    isolation.call(
        writer, volumes, members, folder, watch=lambda: into.report(done()), max_bytes=_MAX_BYTES
    )
    into.report(1)


def _gauge(members: list[Member], folder: Path) -> Callable[[], float]:
    """Members are written in order, so the last that exists tells how far the helper has come."""
    files = [member for member in members if member.name and member.size and not member.copy_of]
    before, best = [0, *accumulate(member.size for member in files)], 0

    def done() -> float:
        nonlocal best
        with suppress(OSError):
            if begun := bisect_left(files, True, key=lambda m: not (folder / m.name).exists()):
                size = (folder / files[begun - 1].name).stat().st_size
                best = max(best, before[begun - 1] + size)
        return min(best / max(before[-1], 1), 1)

    return done
