"""The user's choices for one reading of a model, and what that reading guessed or left out."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from django.utils.translation import gettext as _

from catalog.tally import Tally
from realscene_core import text
from realscene_core.errors import excerpt

STATED, BY_TR, INVERTED, OPAQUE = "stated", "tr", "inverted", "opaque"
"""The values of the option `transparency`."""
ANY_MAP, DIFFUSE_MAP = "any", "diffuse"
"""The values of the option `colour_maps`."""

NAMES_SHOWN = 5

_Note = tuple[str, tuple[tuple[str, float], ...]]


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
    _notes: dict[_Note, dict[str, None]] = field(default_factory=lambda: defaultdict(dict))
    colour_white: float | None = None
    """The value of white in an OBJ's vertex colours, and in a Kd above 1."""
    colour_maps: str = ""

    def note(self, message: str, name: str, **values: float) -> None:
        """A warning that is given once, with %(count)d and %(names)s of all that it holds for."""
        self._notes[message, tuple(values.items())][name] = None

    def warnings(self) -> list[str]:
        notes = self._notes.items()
        found = [naming(message, names, **dict(values)) for (message, values), names in notes]
        found += self.remarks
        if +self.omitted:
            message = _(
                "Only visible faces are published, so these are left out: %s. To keep them, "
                "export them as faces."
            )
            found.append(message % text.counted(self.omitted))
        return found


def naming(message: str, names: Iterable[str], **values: object) -> str:
    every = list(names)
    shown = text.some(map(excerpt, every), NAMES_SHOWN)
    return message % {"count": len(every), "names": shown, **values}
