"""The user's choices for one reading of a model, and what that reading guessed or left out."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from django.utils.translation import gettext as _

from catalog.tally import Tally
from realscene_core.errors import excerpt

STATED, BY_TR, INVERTED, OPAQUE = "stated", "tr", "inverted", "opaque"
"""The values of the option `transparency`."""

NAMES_SHOWN = 5


@dataclass
class Reading:
    transparency: str = ""
    white: float | None = None
    """The value of white in textures of more than 8 bits."""
    is_preview: bool = False
    """Only shapes matter, so no picture is decoded."""
    tally: Tally = field(default_factory=lambda: Tally(_("finest triangles")))
    omitted: Counter[str] = field(default_factory=Counter)
    """Shapes that tiles cannot hold, by their name in the user's language."""
    unused: Counter[str] = field(default_factory=Counter)
    """The same for refinements such as bump maps, whose loss is not worth a warning."""
    remarks: list[str] = field(default_factory=list)
    """Warnings that are complete as they are."""
    _notes: dict[str, dict[str, None]] = field(default_factory=lambda: defaultdict(dict))

    def note(self, message: str, name: str) -> None:
        """A warning that is given once, with %(count)d and %(names)s of all that it holds for."""
        self._notes[message][name] = None

    def warnings(self) -> list[str]:
        found = [naming(message, names) for message, names in self._notes.items()] + self.remarks
        if +self.omitted:
            message = _(
                "Only visible faces are published, so these are left out: %s. To keep them, "
                "export them as faces."
            )
            found.append(message % counted(self.omitted))
        return found


def naming(message: str, names: Iterable[str], **values: object) -> str:
    every = list(names)
    shown = ", ".join(map(excerpt, every[:NAMES_SHOWN]))
    return message % {"count": len(every), "names": shown, **values}


def counted(counts: Counter[str]) -> str:
    return ", ".join(f"{name} ({count})" for name, count in (+counts).items())
