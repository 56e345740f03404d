from django.contrib import admin
from django.urls import include, path

from catalog.views import service
from realscene_site import views

urlpatterns = [
    path("realscene/services/<path:path>", service, name="service"),
    path("admin/", admin.site.urls),
    path("api/", include("catalog.api.urls")),
    path("i18n/", include("django.conf.urls.i18n")),
    path("healthz", views.healthz),
    path("readyz", views.readyz),
    path("metrics", views.prometheus),
    path("", include("realscene_site.portal.urls")),
]
