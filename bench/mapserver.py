"""Draw WMS maps with MapServer in this process. It runs on the system's Python, for mapscript.

Arguments: a raster and its EPSG code. Each line of stdin is a media type and a Web Mercator box.
The answer is a line with the seconds that the map took and its length, and then the map.
"""

import sys
import time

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


def main(raster: str, code: str) -> None:
    loaded = mapscript.fromstring(MAP % (raster, code))
    for media_type, box in map(str.split, sys.stdin):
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
        sys.stdout.buffer.write(b"%f %d\n%b" % (time.perf_counter() - start, len(content), content))
        sys.stdout.flush()


if __name__ == "__main__":
    main(*sys.argv[1:])
