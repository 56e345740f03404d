"""Find the project's templates, fixtures and translations, in a checkout or in a wheel."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
# The wheel carries them inside this package.
ROOT = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent

TEMPLATES = ROOT / "templates"
FIXTURES = ROOT / "fixtures"
LOCALE = ROOT / "locale"
