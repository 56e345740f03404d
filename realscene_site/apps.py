from django.apps import AppConfig
from django.contrib.admin import apps as admin


class AdminConfig(admin.AdminConfig):
    default_site = "realscene_site.admin_site.Site"


class SiteConfig(AppConfig):
    name = "realscene_site"

    def ready(self) -> None:
        from realscene_site import demo

        demo.register()
