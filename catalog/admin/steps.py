"""What the pages of the publishing wizard share."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from django.contrib import admin
from django.contrib.admin.helpers import AdminForm
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404
from django.template.response import TemplateResponse
from django.urls import reverse
from django.utils.translation import gettext as _

from catalog.bodies import takes_files
from catalog.models import Dataset, Job, Layer
from realscene_core.params import Params

View = Callable[..., HttpResponse]


def posted(request: HttpRequest) -> tuple[Any, Any]:
    return (request.POST, request.FILES) if request.method == "POST" else (None, None)


def replaced(request: HttpRequest) -> list[Layer]:
    return list(Layer.objects.filter(name=Params(request.GET.dict()).text("replace")))


def step_url(
    request: HttpRequest, name: str, dataset: Dataset, codes: list[str] | None = None
) -> str:
    query = {"type": codes or [], "replace": request.GET.getlist("replace")}
    return reverse(f"admin:{name}", args=[dataset.pk], query=query)


def page(request: HttpRequest, template: str, step: int, **context: Any) -> HttpResponse:
    layers = replaced(request)
    title = _("Give %s new data") % layers[0].name if layers else _("Publish data")
    if fieldsets := getattr(context.get("form"), "fieldsets", None):
        context["fieldsets"] = AdminForm(context["form"], fieldsets(), {})
    context |= {**admin.site.each_context(request), "title": title, "step": step}
    return TemplateResponse(request, f"admin/catalog/publish/{template}.html", context)


def for_publishers(view: View) -> View:
    @takes_files("catalog.add_layer", "catalog.change_layer")
    @wraps(view)
    def checked(request: HttpRequest, **kwargs: Any) -> HttpResponse:
        right = "change" if replaced(request) else "add"
        if not request.user.has_perm(f"catalog.{right}_layer"):
            raise PermissionDenied
        return view(request, **kwargs)

    return admin.site.admin_view(checked)


def once_idle(view: View) -> View:
    """Show the progress of the job that works on the dataset, and then the step itself."""

    def waiting(request: HttpRequest, pk: int) -> HttpResponse:
        job = Job.objects.filter(dataset=pk, status__in=Job.OPEN).first()
        dataset = get_object_or_404(Dataset.objects.exclude(status=Dataset.Status.RETIRED), pk=pk)
        return page(request, "waiting", 1, job=job) if job else view(request, dataset)

    return waiting
