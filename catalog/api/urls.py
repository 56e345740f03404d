from django.urls import path
from django.views.generic import RedirectView
from drf_spectacular.views import SpectacularAPIView, SpectacularSwaggerView
from rest_framework.routers import SimpleRouter

from catalog.api import datasets, views
from catalog.bodies import streams_body

router = SimpleRouter()
router.register("datasets", datasets.DatasetViewSet)
router.register("import-folders", datasets.ImportFolderViewSet, "import-folder")
router.register("layers", views.LayerViewSet)
router.register("services", views.ServiceViewSet)
router.register("directory", views.DirectoryViewSet)
router.register("jobs", views.JobViewSet)
router.register("tokens", views.TokenViewSet)
router.register("audit", views.AuditViewSet)

_files = streams_body(datasets.DatasetViewSet.as_view({"get": "received", "put": "upload"}))
_reports = datasets.DatasetViewSet.as_view({"get": "report"})

app_name = "api"
urlpatterns = [
    path("", RedirectView.as_view(pattern_name="api:docs")),
    path("docs/", SpectacularSwaggerView.as_view(url_name="api:schema"), name="docs"),
    path("schema/", SpectacularAPIView.as_view(), name="schema"),
    path("datasets/<int:pk>/files/<path:name>", _files, name="dataset-file"),
    path("datasets/<int:pk>/reports/<path:name>", _reports, name="dataset-report"),
    *router.urls,
]
