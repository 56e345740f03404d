"""Draw WMS maps with MapServer in this process. It runs on the system's Python, for mapscript.

Arguments: a raster, its EPSG code, a media type and a folder. Each line of stdin is a Web Mercator
box, whose map goes into the folder. Prints the seconds that each map took.
"""

import sys
import time
from pathlib import Path

import mapscript

MAP = """
MAP
  EXTENT -20037508 -20037508 20037508 20037508
  PROJECTION "init=epsg:3857" END
  OUTPUTFORMAT
    NAME "jpeg" DRIVER AGG/JPEG MIMETYPE "image/jpeg" IMAGEMODE RGB FORMATOPTION "QUALITY=85"
  END
  WEB METADATA
    "wms_srs" "EPSG:3857" "wms_enable_request" "*" "wms_onlineresource" "http://127.0.0.1/"
  END END
  LAYER
    NAME "dom" TYPE RASTER STATUS ON DATA "%s"
    PROJECTION "init=epsg:%s" END
    PROCESSING "RESAMPLE=BILINEAR"
    PROCESSING "CLOSE_CONNECTION=DEFER"
  END
END
"""


def main(raster: str, code: str, media_type: str, folder: str) -> None:
    loaded = mapscript.fromstring(MAP % (raster, code))
    for number, box in enumerate(sys.stdin.read().split()):
        start = time.perf_counter()
        request = mapscript.OWSRequest()
        query = (
            "SERVICE=WMS&VERSION=1.1.1&REQUEST=GetMap&LAYERS=dom&STYLES=&SRS=EPSG:3857"
            f"&WIDTH=256&HEIGHT=256&BBOX={box}&FORMAT={media_type}"
        )
        for pair in query.split("&"):
            request.setParameter(*pair.split("="))
        loaded.loadOWSParameters(request)
        content = loaded.draw().getBytes()
        print(time.perf_counter() - start)
        Path(folder, str(number)).write_bytes(content)


if __name__ == "__main__":
    main(*sys.argv[1:])
