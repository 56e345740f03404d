"""Draw layers with QGIS, in the system's Python: FOLDER CRS W,S,E,N and then provider URIs."""

import sys

from qgis.core import (
    QgsApplication,
    QgsCoordinateReferenceSystem,
    QgsMapRendererSequentialJob,
    QgsMapSettings,
    QgsRasterLayer,
    QgsRectangle,
)
from qgis.PyQt.QtCore import QSize

if __name__ == "__main__":
    folder, crs, box, *uris = sys.argv[1:]
    application = QgsApplication([], False, folder)
    application.initQgis()
    for number, uri in enumerate(uris):
        layer = QgsRasterLayer(uri, "layer", "wms")
        assert layer.isValid(), (uri, layer.error().summary())
        settings = QgsMapSettings()
        settings.setLayers([layer])
        settings.setDestinationCrs(QgsCoordinateReferenceSystem(crs))
        settings.setExtent(QgsRectangle(*map(float, box.split(","))))
        settings.setOutputSize(QSize(300, 300))
        job = QgsMapRendererSequentialJob(settings)
        job.start()
        job.waitForFinished()
        job.renderedImage().save(f"{folder}/{number}.png")
