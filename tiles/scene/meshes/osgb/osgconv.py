"""Have OpenSceneGraph rewrite a file that we cannot read in its newest form, which we can.

Newer files state the length of each object, so whatever is not geometry can be skipped.
"""

import os
import re
import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

from django.utils.translation import gettext as _

from tiles.scene.meshes.osgb.graph import GraphReader, reading
from tiles.scene.meshes.osgb.stream import Stream, Unreadable

_SECONDS = 120
# osgconv would open whatever file or address these classes name.
_OPENS_FILES = re.compile(
    rb"osg(?!::)\w+::[A-Z]|osg::(ProxyNode|Image[A-Z]|DrawPixels|Camera|Script|HeightField"
    rb"|Texture(?!2D(?![A-Z][a-z]{4})))"
)


def rewritten(data: bytes, cause: Unreadable) -> bytes:
    """Raises `cause` if osgconv cannot help."""
    if not _is_self_contained(Stream(data)):
        raise cause
    if not (program := shutil.which("osgconv")):
        message = _("%s; osgconv may read it, so install the openscenegraph package")
        raise Unreadable(message % cause)
    with TemporaryDirectory() as folder:
        given, made = Path(folder, "given.osgb"), Path(folder, "made.osgb")
        given.write_bytes(data)
        command = [program, "-O", "WriteImageHint=IncludeData", given.name, made.name]
        environment = os.environ | {"OSG_OPTIMIZER": "OFF"}
        try:
            subprocess.run(
                command,
                cwd=folder,
                env=environment,
                capture_output=True,
                timeout=_SECONDS,
                check=True,
            )
            return made.read_bytes()
        except (subprocess.SubprocessError, FileNotFoundError):
            raise cause from None


def _is_self_contained(stream: Stream) -> bool:
    if _OPENS_FILES.search(stream.data):
        return False
    seen = set()
    reader = GraphReader(stream)
    for found in re.finditer(rb"osg::Texture2D", stream.data):
        stream.position = found.end()
        try:
            stream.begin()
            if (number := stream.number()) not in seen:
                with reading():
                    picture = reader.texture().picture
                if picture and picture.data is None:
                    return False
        except Unreadable:
            return False
        seen.add(number)
    return True
