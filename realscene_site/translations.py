"""Compile locale/*.po on first use, so that a new machine needs no gettext tools."""

from hashlib import blake2b
from pathlib import Path

from realscene_core.files import replacing
from realscene_core.resources import LOCALE


def compiled(cache: Path) -> Path:
    """A folder for LOCALE_PATHS that holds all the Chinese catalogs as one."""
    sources = sorted(LOCALE.glob("*.po"))
    digest = blake2b(b"".join(source.read_bytes() for source in sources), digest_size=8)
    folder = cache / digest.hexdigest()
    target = folder / "zh_Hans" / "LC_MESSAGES" / "django.mo"
    if not target.exists():
        import polib

        entries = {
            (entry.msgctxt, entry.msgid): entry
            for source in sources
            for entry in polib.pofile(str(source), encoding="utf-8")
        }
        catalog = polib.POFile()
        catalog.metadata = {
            "Content-Type": "text/plain; charset=UTF-8",
            "Plural-Forms": "nplurals=1; plural=0;",
        }
        catalog.extend(entries.values())
        with replacing(target) as temporary:
            catalog.save_as_mofile(str(temporary))
    return folder
