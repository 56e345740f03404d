from django.contrib import admin
from django.urls import include, path

from catalog import views

urlpatterns = [
    path("realscene/services/<path:path>", views.service, name="service"),
    path("admin/", admin.site.urls),
    path("i18n/", include("django.conf.urls.i18n")),
    path("", include("realscene_site.portal.urls")),
]
