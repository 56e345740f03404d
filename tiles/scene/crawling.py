"""Follow every reference from a root document, to find those that are broken."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from django.utils.translation import gettext as _

from catalog.progress import Progress
from realscene_core.errors import DataError, excerpt
from tiles.scene.formats.base import Format, parsing
from tiles.scene.inventory import Inventory, Member, target_of

if TYPE_CHECKING:
    from tiles.scene.entity_index import EntityCollector

# Browsers skip blanks and read a backslash as a slash.
_OTHER_SERVER = re.compile(r"[\x00-\x20]*((https?|ftp|wss?):|[/\\]{2})", re.IGNORECASE)


@dataclass(frozen=True)
class Fault:
    holder: str
    reference: str
    problem: str


class Crawl:
    def __init__(
        self, files: Inventory, model: Format, entities: "EntityCollector | None" = None
    ) -> None:
        self.files, self.model, self.entities = files, model, entities
        self.reached: set[str] = set()
        self.broken: list[Fault] = []
        self.miscased: list[Fault] = []
        self.not_utf8: list[str] = []
        self._waiting: list[Member] = []

    def run(self, roots: Iterable[Member], progress: Progress) -> None:
        starts = list(roots)
        for root in starts:
            self.reach(root)
        done = 0
        while self._waiting:
            member = self._waiting.pop()
            try:
                with parsing(member.name):
                    self.model.visit(self, member)
            except _Refused:
                raise
            except DataError as error:
                if member in starts:
                    raise
                self.broken.append(Fault(member.name, "", error.message))
            done += 1
            progress.advance(done / len(self.files), _("Checking references"))

    def reach(self, member: Member) -> None:
        if member.name not in self.reached:
            self.reached.add(member.name)
            self._waiting.append(member)

    def follow(self, uri: str, holder: str, base: str = "") -> Member | None:
        """Note a reference in the file `holder`, which is relative to that file or to `base`."""
        if uri.startswith("data:"):
            return None
        if _OTHER_SERVER.match(re.sub(r"[\t\r\n]", "", uri)):
            message = _(
                "%(name)s refers to %(uri)s on another server, to which clients would send their "
                "token. Put that file into the dataset and refer to it by a relative path."
            )
            raise _Refused(message % {"name": holder, "uri": excerpt(uri, 200)})
        base = base or holder
        member, target = self.files.follow(uri, base), target_of(uri, base)
        if member is None:
            problem = _("missing") if target else _("outside the dataset, so never served")
            self.broken.append(Fault(holder, uri, problem))
            return None
        if member.name != target:
            self.miscased.append(Fault(holder, uri, _("the file is called %s") % member.name))
        self.reach(member)
        return member

    def follow_upwards(self, uri: str, holder: str) -> None:
        """`follow`, for a reference that may be relative to any folder above its file."""
        folders = holder.split("/")[:-1]
        bases = ("/".join([*folders[:depth], ""]) or "./" for depth in range(len(folders), -1, -1))
        self.follow(uri, holder, next((base for base in bases if self.files.follow(uri, base)), ""))


class _Refused(DataError):
    """A fault in any file that stops the publication."""
