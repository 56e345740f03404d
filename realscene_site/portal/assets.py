"""The map viewers: CesiumJS and MapLibre, as pinned in package.json.

They are installed under the data directory in a CDN's layout, `<name>@<version>/<path>`.
"""

import gzip
import shutil
import subprocess
import tarfile
import tempfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PurePosixPath

import orjson
from django.conf import settings
from django.urls import reverse
from django.utils.translation import gettext as _

from realscene_core import files, resources
from realscene_core.errors import DataError

NPM_SECONDS = 600
_COMPRESSED = (".js", ".mjs", ".css", ".wasm")


@dataclass(frozen=True)
class Package:
    name: str
    folder: str
    """The part of the package that browsers load."""
    script: str
    stylesheet: str
    unused: tuple[str, ...]
    """Endings of the paths in that folder that no page needs."""

    @property
    def version(self) -> str:
        return _pinned()[self.name]

    @property
    def release(self) -> str:
        return f"{self.name}@{self.version}"

    @property
    def home(self) -> Path:
        return root() / self.release

    @property
    def is_installed(self) -> bool:
        return (self.home / self.folder / self.script).is_file()

    @property
    def url(self) -> str:
        """Where browsers find `folder`, with a final slash."""
        path = f"{self.release}/{self.folder}/"
        if self.is_installed:
            return reverse("portal:asset", args=[path])
        return f"{settings.ASSETS_CDN}/{path}"

    def needs(self, path: str) -> bool:
        if path == "package.json" or path.startswith("LICENSE"):
            return True
        return path.startswith(self.folder + "/") and not path.endswith(self.unused)


CESIUM = Package(
    "cesium", "Build/Cesium", "Cesium.js", "Widgets/widgets.css", ("/index.js", "/index.cjs", ".gz")
)
MAPLIBRE = Package(
    "maplibre-gl",
    "dist",
    "maplibre-gl.mjs",
    "maplibre-gl.css",
    ("-dev.mjs", ".map", ".d.ts", ".gz"),
)
PACKAGES = (CESIUM, MAPLIBRE)

Members = Iterator[tuple[str, bytes]]


@cache
def _pinned() -> dict[str, str]:
    return dict(orjson.loads((resources.ROOT / "package.json").read_bytes())["dependencies"])


def root() -> Path:
    return Path(settings.DATA_DIR, "assets")


def missing() -> list[Package]:
    return [package for package in PACKAGES if not package.is_installed]


def install_with_npm(package: Package) -> None:
    """`npm pack` fetches the one package, and runs none of its scripts."""
    npm = shutil.which("npm")
    if npm is None:
        raise DataError(_("npm is not installed."))
    with tempfile.TemporaryDirectory(prefix="realscene-assets-") as folder:
        command = [npm, "pack", package.release, "--loglevel=error", "--fetch-retries=1"]
        try:
            done = subprocess.run(
                command,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=NPM_SECONDS,
            )
        except subprocess.TimeoutExpired:
            raise DataError(_("npm did not answer in %d s.") % NPM_SECONDS) from None
        if done.returncode:
            cause = next(iter(done.stderr.strip().splitlines()), str(done.returncode))
            message = _("npm could not fetch %(package)s (%(cause)s).")
            raise DataError(message % {"package": package.release, "cause": cause})
        install_from(package, Path(folder))


def install_from(package: Package, folder: Path) -> None:
    """`folder` holds what `npm pack` or `npm install` left, or is another site's assets folder."""
    packed = folder / f"{package.name}-{package.version}.tgz"
    if packed.is_file():
        try:
            return _install(package, _in_archive(package, packed))
        except (tarfile.TarError, EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise DataError(_("%s is damaged. Copy it again.") % packed) from error
    for name in (package.release, package.name, f"node_modules/{package.name}"):
        if _version_in(folder / name) == package.version:
            return _install(package, _in_folder(package, folder / name))
    message = _("%(folder)s does not hold %(package)s.")
    raise DataError(message % {"folder": folder, "package": package.release})


def _version_in(folder: Path) -> str | None:
    try:
        return str(orjson.loads((folder / "package.json").read_bytes())["version"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _in_archive(package: Package, packed: Path) -> Members:
    # tarfile's own gzip reader would take a file that is cut short for a shorter archive.
    with gzip.open(packed) as stream, tarfile.open(fileobj=stream, mode="r|") as archive:
        for member in archive:
            parts = PurePosixPath(member.name).parts[1:]
            is_wanted = member.isfile() and ".." not in parts and package.needs("/".join(parts))
            if is_wanted and (file := archive.extractfile(member)):
                yield "/".join(parts), file.read()
        stream.read()  # Reaches the checksum.


def _in_folder(package: Package, folder: Path) -> Members:
    for file in [*folder.iterdir(), *(folder / package.folder).rglob("*")]:
        if file.is_file() and package.needs(path := file.relative_to(folder).as_posix()):
            yield path, file.read_bytes()


def _install(package: Package, members: Members) -> None:
    with files.replacing(package.home) as temporary:
        for path, content in members:
            target = temporary / path
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(content)
            if path.endswith(_COMPRESSED):
                Path(f"{target}.gz").write_bytes(gzip.compress(content, 6))
        if not (temporary / package.folder / package.script).is_file():
            message = _("The copy of %(package)s lacks %(file)s.")
            raise DataError(message % {"package": package.release, "file": package.script})
    for older in root().glob(f"{package.name}@*"):
        if older != package.home:
            files.remove(older)
