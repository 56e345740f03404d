"""Why a file that no data kind claims is unused, and what to do about it."""

import os
from pathlib import Path
from typing import Any

from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

_VECTORS = gettext_lazy("Convert it to GeoPackage or Shapefile, for example with QGIS or ogr2ogr.")
_RASTERS = gettext_lazy("Convert it to GeoTIFF, for example with ArcGIS, QGIS or gdal_translate.")
_POINTS = gettext_lazy("Convert it to LAS or LAZ, for example with CloudCompare or PDAL.")
_MODELS = gettext_lazy("Export it as OBJ, glTF or OSGB from the program that made it.")
_DRAWINGS = gettext_lazy(
    "Save it as DXF in the CAD program, or convert it with ODA File Converter."
)
_ARCGIS = gettext_lazy("Export it to a FileGDB or Shapefiles in ArcGIS.")
_OWN_PROGRAM = gettext_lazy("Export it to Shapefiles from the program that made it.")
_TILES = gettext_lazy("Convert it to MBTiles with `pmtiles convert` or tile-join.")
_REPACK = gettext_lazy("Unpack it, or pack it again as ZIP, 7z or RAR.")

_UNREAD: list[tuple[str, str, Any]] = [
    (".dwg", "AutoCAD DWG", _DRAWINGS),
    (".dgn", "MicroStation DGN", _DRAWINGS),
    (".mdb .accdb", "Access / ArcGIS Personal Geodatabase (MDB)", _ARCGIS),
    (".cdf", "Compressed FileGDB", _ARCGIS),
    (".e00 .lpk .lpkx .mpk .mpkx .geodatabase .sde", "ArcGIS", _ARCGIS),
    (".wp .wl .wt .hdb", "MapGIS", _OWN_PROGRAM),
    (".udb .udbx .udd", "SuperMap UDB", _OWN_PROGRAM),
    (".edb", "EPS", _OWN_PROGRAM),
    (".vct", "VCT", _OWN_PROGRAM),
    (".ovobj .ovkml .ovkmz", "Ovital", _OWN_PROGRAM),
    (".tab .mif .mid", "MapInfo", _VECTORS),
    (".gpx", "GPX", _VECTORS),
    (".fgb", "FlatGeobuf", _VECTORS),
    (".parquet .geoparquet", "Parquet", _VECTORS),
    (".sqlite .spatialite", "SQLite", _VECTORS),
    (".topojson", "TopoJSON", _VECTORS),
    (".osm", "OpenStreetMap", _VECTORS),
    (".ecw", "ECW", _RASTERS),
    (".sid", "MrSID", _RASTERS),
    (".vrt", "GDAL VRT", _RASTERS),
    (".hdf .h5 .he5 .nc", "HDF / NetCDF", _RASTERS),
    (".pix", "PCI PIX", _RASTERS),
    (".ntf .nitf", "NITF", _RASTERS),
    (".grd", "Surfer GRD", _RASTERS),
    (".dt0 .dt1 .dt2", "DTED", _RASTERS),
    (".msi", "MapGIS MSI", _RASTERS),
    (".e57", "E57", _POINTS),
    (".pts .ptx .xyz .pcd .rcp .rcs .zlas .lidata", "XYZ / PTS / PCD / RCP / zLAS", _POINTS),
    (".ply", "PLY", _MODELS),
    (".fbx", "FBX", _MODELS),
    (".max .3ds", "3ds Max", _MODELS),
    (".dae", "COLLADA", _MODELS),
    (".skp", "SketchUp", _MODELS),
    (".stl", "STL", _MODELS),
    (".3mx .3mxb .3sm", "Bentley 3MX", _MODELS),
    (".osg .osgt .ive", "OpenSceneGraph", _MODELS),
    (".ifc .rvt .nwd", "BIM (IFC / Revit)", _MODELS),
    (".vtpk", "ArcGIS VTPK", gettext_lazy("Publish the features that it was made from.")),
    (".pmtiles", "PMTiles", _TILES),
    (".gz .bz2 .xz .zst .iso .cab .z01", "gzip / bzip2 / xz / ISO / CAB", _REPACK),
]
_OTHERS: list[tuple[str, Any]] = [
    (
        ".doc .docx .wps .pdf .ofd .ppt .pptx .txt .md .rtf .htm .html .log .et .lnk",
        gettext_lazy("It is a document, not geographic data."),
    ),
    (
        ".jpg .jpeg .png .bmp .gif .webp .dds .tga",
        gettext_lazy("It is a picture with no world file to place it, and no model uses it."),
    ),
    (
        ".mxd .aprx .lyr .lyrx .qgs .qgz .qml .qmd .sld .style .smwu .sxwu .s3c .scp .lfp .mpj",
        gettext_lazy("It is another program's project or style, which holds no data."),
    ),
    (
        ".shx .dbf .prj .cpg .sbn .sbx .qix .tfw .jgw .pgw .wld .ovr .aux .rrd .hdr .mtl .lax",
        gettext_lazy("It goes with a main file that is missing or unused."),
    ),
    (
        ".b3dm .i3dm .pnts .cmpt .subtree .s3mb .s3m .m3d",
        gettext_lazy(
            "It is a 3D tile, but its root document (tileset.json, .scp, .mcj) is missing."
        ),
    ),
    (".xml .json", gettext_lazy("It is metadata or settings that no dataset here reads.")),
]
_FORMATS = {suffix: rest for suffixes, *rest in _UNREAD for suffix in suffixes.split()}
_REASONS = {suffix: reason for suffixes, reason in _OTHERS for suffix in suffixes.split()}


def reasons(files: list[Path]) -> dict[Path, str]:
    suffixes = [os.path.splitext(file)[1].lower() for file in files]
    known = {suffix: _reason(suffix) for suffix in set(suffixes)}
    return {file: known[suffix] for file, suffix in zip(files, suffixes, strict=True)}


def _reason(suffix: str) -> str:
    if suffix in _FORMATS:
        name, advice = _FORMATS[suffix]
        message = _("It is in the format %(format)s, which is not read. %(advice)s")
        return message % {"format": name, "advice": advice}
    return str(_REASONS.get(suffix) or _("Its format is not known."))
