"""What some tests need from the machine. Without it they are skipped, but in CI they fail."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SAMPLES = Path(os.environ.get("REALSCENE_SAMPLES") or ROOT.parent / "shared" / "data")


def lacking(reason):
    if os.environ.get("CI"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def sample(name):
    """A file or folder of the real sample data."""
    if not SAMPLES.is_dir():
        lacking("the sample data is not in ../shared/data or REALSCENE_SAMPLES")
    return SAMPLES / name


def program(name):
    """The path of a program on PATH."""
    return shutil.which(name) or lacking(f"{name} is not installed")


def npm_package(name):
    """The folder of a package that `npm install` put into the checkout."""
    folder = ROOT / "node_modules" / name
    return folder if folder.is_dir() else lacking(f"npm's {name} is not installed: run npm install")
