"""Steps 2 and 3, and the result, for a selection that holds several datasets."""

from collections import defaultdict
from typing import Any

from django.core.exceptions import PermissionDenied
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect
from django.urls import reverse

from catalog import deliveries, extent_maps, inspection, kinds
from catalog.admin import delivery_forms
from catalog.admin.delivery_forms import CommonMetadataForm, DatasetsForm
from catalog.admin.steps import page, posted, replaced, step_url
from catalog.models import Dataset, Job, Layer
from catalog.survey import plans
from catalog.survey.plans import Plan, Proposal
from realscene_core.errors import RealsceneError

_FILES_SHOWN, _UNUSED_SHOWN = 12, 200


def choose_datasets(request: HttpRequest, dataset: Dataset) -> HttpResponse:
    plan = plans.of_draft(dataset)
    if plan is None:
        return redirect(step_url(request, "publish_types", dataset))
    opened = next((each for each in plan.datasets if f"open_{each.id}" in request.POST), None)
    is_replacing = bool(replaced(request))
    form = DatasetsForm(posted(request)[0], plan=plan, is_final=not opened)
    if (opened and is_replacing) or form.is_valid():
        plan.save(dataset)
        if not opened:
            return redirect(step_url(request, "publish_all", dataset))
        inspection.correct(dataset, opened.stated_type, opened.options, request.user, opened)
        return redirect(step_url(request, "publish_types", dataset, opened.service_types))
    rows = [
        {
            "proposal": each,
            "tick": tick,
            "name": name,
            "files": each.files[:_FILES_SHOWN],
            "more": len(each.files[_FILES_SHOWN:]),
            "types": each.service_types or _default_types(each),
        }
        for each, tick, name in form.rows()
    ]
    extents = {each.id: each.facts.extent for each in delivery_forms.listed(plan)}
    context = {
        "form": form,
        "plan": plan,
        "rows": rows,
        "unlisted": len(plan.datasets) - len(rows),
        "unused": unused_of(plan),
        "map": extent_maps.numbered({n: extent for n, extent in extents.items() if extent}),
        "is_replacing": is_replacing,
    }
    return page(request, "datasets", 2, **context)


def _default_types(proposal: Proposal) -> list[str]:
    if not proposal.found:
        return []
    dataset = Dataset(kind=proposal.kind, found=proposal.found, options=proposal.options)
    return [each.service_type for each in kinds.offerings_for(dataset) if each.is_default(dataset)]


def unused_of(plan: Plan) -> dict[str, Any]:
    by_reason = defaultdict(list)
    for label, reason in plan.unused.items():
        by_reason[reason].append(label)
    groups = [
        {"reason": reason, "files": labels[:_UNUSED_SHOWN], "more": len(labels[_UNUSED_SHOWN:])}
        for reason, labels in by_reason.items()
    ]
    return {"count": len(plan.unused), "groups": groups}


def fill_in_common_metadata(request: HttpRequest, dataset: Dataset) -> HttpResponse:
    plan, back = plans.of_draft(dataset), step_url(request, "publish_datasets", dataset)
    chosen = delivery_forms.chosen(plan) if plan else []
    if not plan or not chosen or replaced(request):
        return redirect(back)
    if not request.user.has_perm("catalog.add_dataset"):
        raise PermissionDenied
    form = CommonMetadataForm(posted(request)[0], plan=plan)
    if form.is_valid():
        form.settle_heights()
        try:
            job = deliveries.start(dataset, chosen, form.publication(), request.user)
            return redirect(reverse("admin:publish_result", args=[job.pk]))
        except RealsceneError as error:
            form.add_error(None, error.message)
    return page(request, "common", 3, form=form, chosen=chosen, back=back)


def show_result(request: HttpRequest, pk: int) -> HttpResponse:
    job = get_object_or_404(Job, pk=pk, type=deliveries.PUBLISH_ALL)
    if job.user_id != request.user.pk and not request.user.has_perm("catalog.view_job"):
        raise Http404
    entries = job.result.get("datasets", [])
    own = Job.objects.defer("log").in_bulk([entry["job"] for entry in entries if entry["job"]])
    rows = []
    for entry in entries:
        its = own.get(entry["job"])
        layers = Layer.objects.filter(pk__in=its.result.get("layers", ()) if its else ())
        dataset = Dataset.objects.filter(pk=entry["dataset"]).first()
        rows.append({**entry, "job": its, "layers": layers, "dataset": dataset})
    is_open = job.is_open or any(each.is_open for each in own.values())
    is_left = job.dataset and job.dataset.status == Dataset.Status.DRAFT and not job.is_open
    return page(request, "result", 4, job=job, rows=rows, is_open=is_open, is_left=is_left)
