from django.urls import path

from realscene_site.portal import views

app_name = "portal"
urlpatterns = [
    path("", views.home, name="home"),
    path("token/", views.token, name="token"),
    path("layers/<str:name>/", views.layer, name="layer"),
    path("layers/<str:name>/preview/", views.preview, name="preview"),
    path("layers/<str:name>/thumbnail", views.thumbnail, name="thumbnail"),
    path("assets/<path:path>", views.asset, name="asset"),
]
