"""Choose an entity's primitives by B.9's types."""

from collections.abc import Sequence

from entities.schema import PRIMITIVE_TYPE
from entities.store import PrimitiveRecord
from realscene_core.dictionaries import PRIMITIVE_TYPES
from realscene_core.params import Params, not_one_of

MIXED = "M"
_NAMES = {"POLYGON": "A", "POLYLINE": "L", "POINT": "P", "VOLUME": "V", "MIX": MIXED}


def read_types(params: Params, name: str) -> list[str]:
    wanted = [_NAMES.get(text.upper(), text.upper()) for text in params.items(name)]
    for text in wanted:
        if text != MIXED and not PRIMITIVE_TYPE.fullmatch(text):
            raise not_one_of(name, text, PRIMITIVE_TYPES.codes)
    return wanted


def of_types(parts: Sequence[PrimitiveRecord], wanted: Sequence[str]) -> list[PrimitiveRecord]:
    """P takes in P1 and P2. M is all of an entity that mixes several types."""
    if not wanted or (MIXED in wanted and len({part.type[0] for part in parts}) > 1):
        return list(parts)
    return [part for part in parts if part.type in wanted or part.type[0] in wanted]
