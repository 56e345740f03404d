"""Warnings that many tables may share, given once with a few of their names."""

from realscene_core.text import some


class Notices:
    def __init__(self) -> None:
        self._labels: dict[str, list[str]] = {}

    def add(self, label: str, message: str) -> None:
        self._labels.setdefault(message, []).append(label)

    def warnings(self) -> list[str]:
        return [f"{some(labels)}: {message}" for message, labels in self._labels.items()]
