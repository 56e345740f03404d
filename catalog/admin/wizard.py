"""Publishing in the admin (§9.3): select data, choose service types, fill in metadata.

`?replace=NAME` stays in the URL through the steps when existing layers are to get the data, and
`?option_NAME=VALUE` presets an option in the second step.
"""

from django.conf import settings
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.urls import URLPattern, path, reverse
from django.utils.translation import gettext as _

from catalog import cleanup, deliveries, inspection, kinds, uploads
from catalog.admin import delivery
from catalog.admin.display import page_of
from catalog.admin.steps import View, for_publishers, once_idle, page, posted, replaced, step_url
from catalog.admin.wizard_forms import MetadataForm, SelectDataForm, ServiceTypesForm
from catalog.georeferencing import heights
from catalog.models import Dataset
from catalog.survey import ledger, plans
from realscene_core.errors import RealsceneError


def select_data(request: HttpRequest) -> HttpResponse:
    form = SelectDataForm(*posted(request))
    if form.is_valid():
        try:
            dataset = form.cleaned_data["dataset"] or _new_dataset(request, form)
            url = reverse("admin:publish_types", args=[dataset.pk], query=request.GET)
            return redirect(url)
        except RealsceneError as error:
            form.add_error(None, error.message)
    formats = [kind.formats for kind in kinds.data_kinds()]
    return page(request, "select", 1, form=form, formats=formats, folders=settings.IMPORT_DIRS)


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
    plan, account = plans.of_draft(dataset), ledger.load(dataset.source_folder)
    proposal = (
        plan.datasets[account.proposal - 1] if plan and account and account.proposal else None
    )
    if plan and len(plan.datasets) > 1 and (not proposal or proposal.is_handed_on):
        return redirect(step_url(request, "publish_datasets", dataset))
    served = [layer.service_type for layer in replaced(request)]
    chosen = request.GET.getlist("type") or served
    form = ServiceTypesForm(
        *posted(request), dataset=dataset, chosen=chosen, presets=request.GET.dict()
    )
    if form.is_valid():
        codes = form.cleaned_data["service_types"]
        again = "again" in request.POST or not dataset.found
        is_for_list = proposal and codes and not again and not served
        if plan and proposal and is_for_list:
            proposal.service_types, proposal.ticked = codes, True
            plan.save(dataset)
        if form.corrections and (again or form.is_corrected):
            correction = form.cleaned_data["data_type"], form.options.read(dataset)
            inspection.correct(dataset, *correction, user=request.user, proposal=proposal)
        if is_for_list:
            return redirect(step_url(request, "publish_datasets", dataset))
        if again or codes:
            step = "publish_types" if again else "publish_metadata"
            return redirect(step_url(request, step, dataset, codes))
        form.add_error("service_types", _("Choose at least one service type."))
    failure = None if dataset.found else dataset.jobs.first()
    unused = delivery.unused_of(plan) if plan and not proposal else None
    context = {"dataset": dataset, "failure": failure, "unused": unused, "proposal": proposal}
    return page(request, "types", 2, form=form, **context)


def fill_in_metadata(request: HttpRequest, dataset: Dataset) -> HttpResponse:
    codes = request.GET.getlist("type")
    back = step_url(request, "publish_types", dataset, codes)
    fitting = kinds.offerings_for(dataset) if dataset.found else []
    offerings = [offering for offering in fitting if offering.service_type in codes]
    if not codes or len(offerings) < len(codes):
        return redirect(back)
    layer = next(iter(replaced(request)), None)
    form = MetadataForm(*posted(request), dataset=dataset, offerings=offerings, replaced=layer)
    if form.is_valid():
        try:
            return redirect(
                page_of(deliveries.start_one(dataset, form.publication(), request.user))
            )
        except RealsceneError as error:
            form.add_error(error.locator if error.locator in form.fields else None, error.message)
    is_3d = set(codes) & set(heights.DRAWN_IN_3D)
    clash = heights.clash(dataset, name=layer.name if layer else "") if is_3d else ""
    context = {"dataset": dataset, "back": back, "codes": codes, "clash": clash}
    return page(request, "metadata", 3, form=form, **context)


def urls() -> list[URLPattern]:
    steps: dict[str, tuple[str, View]] = {
        "publish": ("publish/", select_data),
        "publish_types": ("<int:pk>/types/", once_idle(choose_types)),
        "publish_metadata": ("<int:pk>/metadata/", once_idle(fill_in_metadata)),
        "publish_datasets": ("<int:pk>/datasets/", once_idle(delivery.choose_datasets)),
        "publish_all": ("<int:pk>/datasets/metadata/", once_idle(delivery.fill_in_common_metadata)),
        "publish_result": ("published/<int:pk>/", delivery.show_result),
    }
    return [path(route, for_publishers(view), name=name) for name, (route, view) in steps.items()]
