"""The escapes and formatting codes in a drawing's text."""

import re

_ESCAPE = re.compile(r"\\U\+(?!00[01]|D[89A-F])([0-9A-F]{4})|\\M\+5([0-9A-F]{4})", re.IGNORECASE)
_SIGN = re.compile(r"%%([cdpuo%])", re.IGNORECASE)
_SIGNS = {"c": "⌀", "d": "°", "p": "±", "%": "%"}
_FORMAT = re.compile(r"\\([\\{}P~])|\\S([^;]{0,99});|\\[ACcFfHQTWp][^;]{0,99};|\\[LlOoKk]|[{}]")
_BREAKS = {"P": "\n", "~": " "}


def unescaped(value: str) -> str:
    """Characters outside the drawing's code page are written by number."""

    def character(match: re.Match[str]) -> str:
        if match[1]:
            return chr(int(match[1], 16))
        return bytes.fromhex(match[2]).decode("gbk", "replace")

    return _ESCAPE.sub(character, value)


def plain(text: str, is_mtext: bool) -> str:
    def kept(match: re.Match[str]) -> str:
        if match[1]:
            return _BREAKS.get(match[1], match[1])
        return re.sub("[#^] ?", "/", match[2] or "").strip("/")

    text = _FORMAT.sub(kept, unescaped(text)) if is_mtext else text
    return _SIGN.sub(lambda match: _SIGNS.get(match[1].lower(), ""), text).strip()
