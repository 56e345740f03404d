"""Say in the user's words what a parser's exception tells of a file."""

import struct
import zlib

from django.utils.translation import gettext as _

from realscene_core.errors import excerpt

_LONGEST = 200


def cause_of(error: BaseException) -> str:
    """A clause about "it". Our own parsers raise plain ValueErrors, which are worded already."""
    detail = str(error)[:_LONGEST]
    if isinstance(error, KeyError):
        return _("it lacks %s") % excerpt(error.args[0] if error.args else "")
    if isinstance(error, IndexError):
        return _("it refers to a part that it lacks")
    if isinstance(error, struct.error | EOFError):
        return _("it ends early")
    if isinstance(error, zlib.error):
        return _("its compressed data cannot be unpacked")
    if isinstance(error, RecursionError):
        return _("its parts are nested too deeply")
    if type(error) is ValueError:
        return detail
    return _("a value in it is not of the expected kind: %s") % detail
