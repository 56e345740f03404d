"""Find the strings that lack Chinese. `python -m tests.support.messages [PATH…]` lists them."""

import ast
import re
import sys
from pathlib import Path

import polib

ROOT = Path(__file__).resolve().parents[2]
FOLDERS = [
    "realscene_site",
    "downloads",
    "terrain",
    "tiles",
    "entities",
    "catalog",
    "realscene_core",
    "templates",
]
_MARKERS = {"_", "gettext", "gettext_lazy", "gettext_noop"}
_TAG = re.compile(r"""(?:\{% trans(?:late)? |_\()(["'])(.+?)\1""")
_BLOCK = re.compile(r"\{% blocktrans(?:late)?\b.*?%\}(.*?)\{% endblocktrans", re.DOTALL)


def _in_python(text):
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in _MARKERS:
            yield from (each.value for each in node.args[:1] if isinstance(each, ast.Constant))


def _in_template(text):
    yield from (message.replace("%", "%%") for _quote, message in _TAG.findall(text))
    for block in _BLOCK.findall(text):
        yield re.sub(r"\{\{ *(\w+) *\}\}", r"%(\1)s", " ".join(block.replace("%", "%%").split()))


def used(paths=FOLDERS):
    found = {}
    for path in (ROOT / path for path in paths):
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            if read := {".py": _in_python, ".html": _in_template}.get(file.suffix):
                found |= dict.fromkeys(read(file.read_text()))
    return list(found)


def entries():
    return [entry for path in sorted(ROOT.glob("locale/*.po")) for entry in polib.pofile(str(path))]


def missing(paths=FOLDERS):
    translated = {entry.msgid for entry in entries() if entry.msgstr}
    return [message for message in used(paths) if message not in translated]


if __name__ == "__main__":
    for message in missing(sys.argv[1:] or FOLDERS):
        print(polib.POEntry(msgid=message).__unicode__(wrapwidth=0))
