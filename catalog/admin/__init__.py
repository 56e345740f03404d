from django.contrib import admin
from django.utils.translation import gettext_lazy as _

from catalog.admin import audit, datasets, directory, jobs, layers, nodes, tokens

__all__ = ["audit", "datasets", "directory", "jobs", "layers", "nodes", "tokens"]

admin.site.site_header = _("realscene administration")
admin.site.site_title = "realscene"
admin.site.index_title = _("Overview")
admin.site.index_template = "admin/catalog/home.html"
