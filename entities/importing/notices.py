"""Warnings that many tables may share, given once with a few of their names."""

from collections.abc import Iterable

from django.utils.translation import gettext as _

_NAMED = 3


def some(labels: Iterable[str]) -> str:
    names = list(dict.fromkeys(labels))
    first = ", ".join(names[:_NAMED])
    if len(names) <= _NAMED:
        return first
    return _("%(names)s and %(count)d more") % {"names": first, "count": len(names) - _NAMED}


class Notices:
    def __init__(self) -> None:
        self._labels: dict[str, list[str]] = {}

    def add(self, label: str, message: str) -> None:
        self._labels.setdefault(message, []).append(label)

    def warnings(self) -> list[str]:
        return [f"{some(labels)}: {message}" for message, labels in self._labels.items()]
