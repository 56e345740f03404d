from django.apps import AppConfig


class SiteConfig(AppConfig):
    name = "realscene_site"

    def ready(self) -> None:
        from realscene_site import demo

        demo.register()
