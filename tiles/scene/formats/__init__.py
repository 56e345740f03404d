"""The four model types of B.5."""

from tiles.scene.formats.base import Format
from tiles.scene.formats.i3s import I3s
from tiles.scene.formats.m3d import M3d
from tiles.scene.formats.s3m import S3m
from tiles.scene.formats.tiles3d import Tiles3d

FORMATS: dict[str, Format] = {each.model_type: each for each in (Tiles3d(), I3s(), S3m(), M3d())}
