"""Find the project's templates, fixtures and translations, in a checkout or in a wheel."""

import os
import sys
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
# The wheel carries them inside this package.
ROOT = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent

TEMPLATES = ROOT / "templates"
FIXTURES = ROOT / "fixtures"
LOCALE = ROOT / "locale"

# -P keeps the current folder, which may hold a `catalog` or `tiles` of its own, off the path.
PYTHON = [sys.executable, "-P", "-m"]
"""The command that runs a module in a new process, given `python_path` as its PYTHONPATH."""


def python_path() -> str:
    folders = [str(Path(__file__).resolve().parents[1]), os.environ.get("PYTHONPATH", "")]
    return os.pathsep.join(filter(None, folders))
