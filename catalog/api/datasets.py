"""Selecting, uploading, inspecting and publishing data through the API."""

from dataclasses import replace
from functools import partial
from typing import Any

from django.http import FileResponse
from django.utils.translation import gettext as _
from drf_spectacular.types import OpenApiTypes
from drf_spectacular.utils import OpenApiParameter, extend_schema
from rest_framework import mixins, serializers, status, viewsets
from rest_framework.decorators import action
from rest_framework.exceptions import PermissionDenied
from rest_framework.request import Request
from rest_framework.response import Response

from catalog import deliveries, editing, import_folders, inspection, options, publishing, uploads
from catalog.api.serializers import (
    DatasetSerializer,
    InspectionSerializer,
    JobSerializer,
    MemberSerializer,
    PublicationSerializer,
    RenameSerializer,
    UploadSerializer,
)
from catalog.api.surveys import NarrowingSerializer, PublishAllSerializer, SurveySerializer
from catalog.models import Dataset, Job, Layer
from catalog.survey import ledger, plans
from realscene_core.errors import Conflict, InvalidParameter
from realscene_core.params import Params

_READ_BYTES = 1 << 20
_NAME = OpenApiParameter("name", str, "path")


def _valid(serializer: type[serializers.Serializer], request: Request) -> dict[str, Any]:
    reader = serializer(data=request.data)
    reader.is_valid(raise_exception=True)
    return dict(reader.validated_data)


def _accepted(job: Job) -> Response:
    return Response(JobSerializer(job).data, status.HTTP_202_ACCEPTED)


def _plan(dataset: Dataset) -> plans.Plan:
    plan = plans.of_draft(dataset)
    if plan is None:
        raise Conflict(_("The dataset has no survey: it is not inspected yet, or is published."))
    return plan


def _proposal(plan: plans.Plan, number: int) -> plans.Proposal:
    if not 0 < number <= len(plan.datasets):
        raise InvalidParameter("id", _("the survey has no dataset %d.") % number)
    return plan.datasets[number - 1]


class DatasetViewSet(
    mixins.CreateModelMixin, mixins.DestroyModelMixin, viewsets.ReadOnlyModelViewSet
):
    """Source data. Creating one with `paths` starts its inspection; without, it awaits uploads."""

    queryset = Dataset.objects.exclude(status=Dataset.Status.RETIRED).prefetch_related("layers")
    serializer_class = DatasetSerializer
    filterset_fields = ("name", "status", "data_type")
    search_fields = ("name",)
    rights = {
        "received": ["add_dataset"],
        "upload": ["add_dataset"],
        "publish_all": ["add_dataset"],
        "publish": ["add_layer", "change_layer"],
    }

    def perform_create(self, serializer: Any) -> None:
        given = serializer.validated_data.pop("paths", ())
        paths = [import_folders.find(path, "paths") for path in given]
        dataset = serializer.save(created_by=self.request.user)
        if paths:
            inspection.start(inspection.select(dataset, paths), self.request.user)

    @extend_schema(request=RenameSerializer)
    def partial_update(self, request: Request, pk: str) -> Response:
        """Rename a dataset."""
        dataset = self.get_object()
        dataset.name = _valid(RenameSerializer, request)["name"]
        dataset.save(update_fields=["name"])
        return Response(self.get_serializer(dataset).data)

    def perform_destroy(self, instance: Dataset) -> None:
        editing.delete_dataset(instance, self.request.user)

    @extend_schema(parameters=[_NAME], responses=UploadSerializer)
    def received(self, request: Request, pk: str, name: str) -> Response:
        """How much of a file the server has. `name` may hold folders."""
        return Response(UploadSerializer(uploads.Upload(self.get_object(), name)).data)

    @extend_schema(
        parameters=[
            _NAME,
            OpenApiParameter("offset", int, description="Where this piece begins. Default 0."),
            OpenApiParameter("length", int, description="Of the file. Default: this is all of it."),
        ],
        request={"application/octet-stream": OpenApiTypes.BINARY},
        responses=UploadSerializer,
    )
    def upload(self, request: Request, pk: str, name: str) -> Response:
        """Send a file, or its next piece. A wrong offset is 409."""
        upload = uploads.Upload(self.get_object(), name)
        params = Params(request.query_params.dict())
        offset = params.integer("offset", 0, low=0)
        sent = Params({"Content-Length": request.META.get("CONTENT_LENGTH")})
        # Django reads no body of unstated length, which would pass for an empty file.
        is_chunked = "HTTP_TRANSFER_ENCODING" in request.META
        size = sent.integer("Content-Length", None if is_chunked else 0, low=0)
        length = params.integer("length", offset + size, low=offset + size)
        upload.append(iter(partial(request.read, _READ_BYTES), b""), offset, length)
        return Response(UploadSerializer(upload).data)

    @extend_schema(request=InspectionSerializer, responses={202: JobSerializer})
    @action(["POST"], detail=True)
    def inspect(self, request: Request, pk: str) -> Response:
        """Detect the format, type, CRS and extent of the uploads, or again with corrections.

        With `dataset`, only that one of the survey is inspected and corrected.
        """
        dataset = self.get_object()
        stated = _valid(NarrowingSerializer, request)
        proposal = _proposal(_plan(dataset), stated["dataset"]) if "dataset" in stated else None
        account = ledger.load(dataset.source_folder)
        if proposal:
            data_type, settings = proposal.stated_type, proposal.options
        elif account and account.proposal:
            data_type, settings = "", {}
        else:
            data_type, settings = dataset.data_type, dataset.options
        if proposal and "options" in stated:
            stated["options"] = options.without_blanks(settings | stated["options"])
        data_type, settings = stated.get("data_type", data_type), stated.get("options", settings)
        return _accepted(inspection.correct(dataset, data_type, settings, request.user, proposal))

    @extend_schema(responses=SurveySerializer)
    @action(["GET"], detail=True)
    def survey(self, request: Request, pk: str) -> Response:
        """Every dataset that inspection found in a draft's files, and those that are unused."""
        plan = _plan(self.get_object())
        shown = plan.to_json()
        for proposal, entry in zip(plan.datasets, shown["datasets"], strict=True):
            entry |= {"id": proposal.id, "problem": proposal.problem}
            entry["ticked"] = proposal.ticked and not proposal.problem
        return Response(shown)

    @extend_schema(request=PublishAllSerializer, responses={202: JobSerializer})
    @action(["POST"], detail=True, url_path="publish-all")
    def publish_all(self, request: Request, pk: str) -> Response:
        """Publish datasets of the survey. `result.datasets` has a job or an error for each."""
        owner, stated = self.get_object(), _valid(PublishAllSerializer, request)
        plan = _plan(owner)
        picks = stated.pop("datasets", [{"id": p.id} for p in plan.datasets if not p.is_handed_on])
        chosen = [replace(_proposal(plan, pick["id"]), **pick) for pick in picks]
        common = publishing.Publication(stated.pop("group", plan.name), **stated)
        taken = set(Layer.objects.values_list("name", flat=True)) if common.replace else set()
        rights = {"change_layer" if each.name in taken else "add_layer" for each in chosen}
        if not request.user.has_perms([f"catalog.{right}" for right in rights]):
            raise PermissionDenied(_("You may not publish in this way."))
        return _accepted(deliveries.start(owner, chosen, common, request.user))

    @extend_schema(request=PublicationSerializer, responses={202: JobSerializer})
    @action(["POST"], detail=True)
    def publish(self, request: Request, pk: str) -> Response:
        """Publish an inspected dataset. The job's `result.layers` holds the layers' ids."""
        publication = publishing.Publication(**_valid(PublicationSerializer, request))
        replaces = publication.replace and Layer.objects.filter(name=publication.name).exists()
        if not request.user.has_perm(f"catalog.{'change' if replaces else 'add'}_layer"):
            raise PermissionDenied(_("You may not publish in this way."))
        return _accepted(deliveries.start_one(self.get_object(), publication, request.user))

    @extend_schema(parameters=[_NAME], responses={(200, "*/*"): OpenApiTypes.BINARY})
    def report(self, request: Request, pk: str, name: str) -> FileResponse:
        """A file that `facts.reports` names, such as the rows that could not be used."""
        return FileResponse(self.get_object().report(name).open("rb"), as_attachment=True)


class ImportFolderViewSet(viewsets.ViewSet):
    rights = {"list": ["add_dataset"]}

    @extend_schema(
        parameters=[OpenApiParameter("path", str)], responses=MemberSerializer(many=True)
    )
    def list(self, request: Request) -> Response:
        """The import folders, or the first 2,000 members of a folder in one."""
        members = import_folders.members(request.query_params.get("path", ""))
        return Response(MemberSerializer(members, many=True).data)
