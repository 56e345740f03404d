"""Publishing in the admin (§9.3): select data, choose service types, fill in metadata.

`?replace=NAME` stays in the URL through the steps when existing layers are to get the data, and
`?option_NAME=VALUE` presets an option in the second step.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

from django.conf import settings
from django.contrib import admin
from django.contrib.admin.helpers import AdminForm
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect
from django.template.response import TemplateResponse
from django.urls import URLPattern, path, reverse
from django.utils.translation import gettext as _

from catalog import cleanup, inspection, kinds, publishing, uploads
from catalog.admin.display import page_of
from catalog.admin.wizard_forms import MetadataForm, SelectDataForm, ServiceTypesForm
from catalog.bodies import takes_files
from catalog.models import Dataset, Job, Layer
from realscene_core.errors import RealsceneError
from realscene_core.params import Params

View = Callable[..., HttpResponse]


def select_data(request: HttpRequest) -> HttpResponse:
    form = SelectDataForm(*_posted(request))
    if form.is_valid():
        try:
            dataset = form.cleaned_data["dataset"] or _new_dataset(request, form)
            url = reverse("admin:publish_types", args=[dataset.pk], query=request.GET)
            return redirect(url)
        except RealsceneError as error:
            form.add_error(None, error.message)
    formats = [kind.formats for kind in kinds.data_kinds()]
    return _page(request, "select", 1, form=form, formats=formats, folders=settings.IMPORT_DIRS)


def _new_dataset(request: HttpRequest, form: SelectDataForm) -> Dataset:
    if not request.user.has_perm("catalog.add_dataset"):
        raise PermissionDenied
    dataset = Dataset.objects.create(created_by_id=request.user.pk)
    try:
        for file in request.FILES.getlist("files"):
            uploads.Upload(dataset, str(file.name)).append(file.chunks(), 0, file.size or 0)
        inspection.select(dataset, form.cleaned_data["paths"] or uploads.uploaded(dataset))
    except RealsceneError:
        cleanup.remove(dataset)
        raise
    inspection.start(dataset, request.user)
    return dataset


def choose_types(request: HttpRequest, dataset: Dataset) -> HttpResponse:
    served = [layer.service_type for layer in _replaced(request)]
    chosen = request.GET.getlist("type") or served
    form = ServiceTypesForm(
        *_posted(request), dataset=dataset, chosen=chosen, presets=request.GET.dict()
    )
    if form.is_valid():
        codes = form.cleaned_data["service_types"]
        again = "again" in request.POST or not dataset.found
        if form.corrections and (again or form.is_corrected):
            correction = form.cleaned_data["data_type"], form.options.read(dataset)
            inspection.correct(dataset, *correction, user=request.user)
        if again or codes:
            step = "publish_types" if again else "publish_metadata"
            return redirect(_step_url(request, step, dataset, codes))
        form.add_error("service_types", _("Choose at least one service type."))
    failure = None if dataset.found else dataset.jobs.first()
    return _page(request, "types", 2, form=form, dataset=dataset, failure=failure)


def fill_in_metadata(request: HttpRequest, dataset: Dataset) -> HttpResponse:
    codes = request.GET.getlist("type")
    back = _step_url(request, "publish_types", dataset, codes)
    fitting = kinds.offerings_for(dataset) if dataset.found else []
    offerings = [offering for offering in fitting if offering.service_type in codes]
    if not codes or len(offerings) < len(codes):
        return redirect(back)
    replaced = next(iter(_replaced(request)), None)
    form = MetadataForm(*_posted(request), dataset=dataset, offerings=offerings, replaced=replaced)
    if form.is_valid():
        try:
            return redirect(page_of(publishing.start(dataset, form.publication(), request.user)))
        except RealsceneError as error:
            form.add_error(error.locator if error.locator in form.fields else None, error.message)
    return _page(request, "metadata", 3, form=form, dataset=dataset, back=back, codes=codes)


def _posted(request: HttpRequest) -> tuple[Any, Any]:
    return (request.POST, request.FILES) if request.method == "POST" else (None, None)


def _replaced(request: HttpRequest) -> list[Layer]:
    return list(Layer.objects.filter(name=Params(request.GET.dict()).text("replace")))


def _step_url(
    request: HttpRequest, name: str, dataset: Dataset, codes: list[str] | None = None
) -> str:
    query = {"type": codes or [], "replace": request.GET.getlist("replace")}
    return reverse(f"admin:{name}", args=[dataset.pk], query=query)


def _page(request: HttpRequest, template: str, step: int, **context: Any) -> HttpResponse:
    replaced = _replaced(request)
    title = _("Give %s new data") % replaced[0].name if replaced else _("Publish data")
    if fieldsets := getattr(context.get("form"), "fieldsets", None):
        context["fieldsets"] = AdminForm(context["form"], fieldsets(), {})
    context |= {**admin.site.each_context(request), "title": title, "step": step}
    return TemplateResponse(request, f"admin/catalog/publish/{template}.html", context)


def _for_publishers(view: View) -> View:
    @takes_files("catalog.add_layer", "catalog.change_layer")
    @wraps(view)
    def checked(request: HttpRequest, **kwargs: Any) -> HttpResponse:
        right = "change" if _replaced(request) else "add"
        if not request.user.has_perm(f"catalog.{right}_layer"):
            raise PermissionDenied
        return view(request, **kwargs)

    return admin.site.admin_view(checked)


def _once_idle(view: View) -> View:
    """Show the progress of the job that works on the dataset, and then the step itself."""

    def waiting(request: HttpRequest, pk: int) -> HttpResponse:
        job = Job.objects.filter(dataset=pk, status__in=Job.OPEN).first()
        dataset = get_object_or_404(Dataset.objects.exclude(status=Dataset.Status.RETIRED), pk=pk)
        return _page(request, "waiting", 1, job=job) if job else view(request, dataset)

    return waiting


def urls() -> list[URLPattern]:
    steps = {
        "publish": ("publish/", select_data),
        "publish_types": ("<int:pk>/types/", _once_idle(choose_types)),
        "publish_metadata": ("<int:pk>/metadata/", _once_idle(fill_in_metadata)),
    }
    return [path(route, _for_publishers(view), name=name) for name, (route, view) in steps.items()]
