"""The API's lists of what is published, of jobs and of tokens."""

from typing import Any

from django.utils.translation import gettext as _
from drf_spectacular.utils import extend_schema
from rest_framework import mixins, status, viewsets
from rest_framework.decorators import action
from rest_framework.exceptions import PermissionDenied
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.serializers import Serializer

from catalog import editing, jobs, tokens
from catalog.api import serializers
from catalog.changes import correcting, rollback
from catalog.models import AuditEntry, DirectoryNode, Job, Layer, Service, Token
from realscene_core.errors import Conflict


def _valid(serializer: type[Serializer], request: Request) -> dict[str, Any]:
    reader = serializer(data=request.data)
    reader.is_valid(raise_exception=True)
    return dict(reader.validated_data)


class LayerViewSet(
    mixins.UpdateModelMixin, mixins.DestroyModelMixin, viewsets.ReadOnlyModelViewSet
):
    """Layers are made by publishing a dataset. `published: false` withdraws one."""

    queryset = Layer.objects.select_related("service", "dataset")
    serializer_class = serializers.LayerSerializer
    filterset_fields = ("name", "service_type", "service__identifier", "published", "public")
    search_fields = ("name", "title", "abstract")
    rights = {name: ["change_layer"] for name in ("rollback", "discard", "correct")}

    def perform_destroy(self, instance: Layer) -> None:
        editing.delete_layer(instance, self.request.user)

    @extend_schema(responses=serializers.HistorySerializer(many=True), filters=False)
    @action(["GET"], detail=True)
    def history(self, request: Request, pk: str) -> Response:
        """Each replacement, correction and rollback of this name's data, the latest first."""
        page = self.paginate_queryset(rollback.entries(self.get_object().name))
        return self.get_paginated_response(serializers.HistorySerializer(page, many=True).data)

    @extend_schema(
        request=serializers.ChangeChoiceSerializer, responses=serializers.RollbackSerializer
    )
    @action(["POST"], detail=True)
    def rollback(self, request: Request, pk: str) -> Response:
        """Give all layers of this name their previous data, at once."""
        change = _valid(serializers.ChangeChoiceSerializer, request).get("change")
        outcome = rollback.roll_back(self.get_object().name, change, request.user)
        return Response(serializers.RollbackSerializer(outcome).data)

    @extend_schema(
        request=serializers.ChangeChoiceSerializer, responses={202: serializers.JobSerializer}
    )
    @action(["POST"], detail=True)
    def discard(self, request: Request, pk: str) -> Response:
        """Give up the data that is kept for this name, by default all. The job removes it."""
        if not request.user.has_perm("catalog.delete_dataset"):
            raise PermissionDenied
        change = _valid(serializers.ChangeChoiceSerializer, request).get("change")
        job = rollback.discard(self.get_object().name, change, request.user)
        return Response(serializers.JobSerializer(job).data, status.HTTP_202_ACCEPTED)

    @extend_schema(
        request=serializers.CorrectionSerializer, responses={202: serializers.JobSerializer}
    )
    @action(["POST"], detail=True)
    def correct(self, request: Request, pk: str) -> Response:
        """Read the layer's source files again with other options, and replace its data."""
        correction = correcting.Correction(**_valid(serializers.CorrectionSerializer, request))
        job = correcting.start(self.get_object(), correction, request.user)
        return Response(serializers.JobSerializer(job).data, status.HTTP_202_ACCEPTED)


class ServiceViewSet(viewsets.ModelViewSet):
    """Service identifiers with their titles, providers and contacts."""

    queryset = Service.objects.all()
    serializer_class = serializers.ServiceSerializer
    filterset_fields = ("identifier",)
    search_fields = ("identifier", "title")


class DirectoryViewSet(viewsets.ModelViewSet):
    """The catalog's tree. A node without a layer is a group."""

    queryset = DirectoryNode.objects.all()
    serializer_class = serializers.DirectoryNodeSerializer
    filterset_fields = ("parent", "code", "layer__name", "active")
    search_fields = ("name", "description")


class JobViewSet(viewsets.ReadOnlyModelViewSet):
    """Background work, with its progress and log."""

    queryset = Job.objects.select_related("user")
    serializer_class = serializers.JobSerializer
    filterset_fields = ("status", "type", "dataset__name")
    search_fields = ("title", "message")
    rights = {"cancel": ["change_job"], "retry": ["change_job"]}

    @extend_schema(request=None)
    @action(["POST"], detail=True)
    def cancel(self, request: Request, pk: str) -> Response:
        """Stop a queued or running job."""
        if not jobs.cancel(self.get_object()):
            raise Conflict(_("The job has ended."))
        return self.retrieve(request)

    @extend_schema(request=None)
    @action(["POST"], detail=True)
    def retry(self, request: Request, pk: str) -> Response:
        """Queue a failed or cancelled job again."""
        if not jobs.retry(self.get_object()):
            raise Conflict(_("Only a job that has failed or was cancelled can run again."))
        return self.retrieve(request)


class TokenViewSet(viewsets.ModelViewSet):
    """Tokens. `revoked: true` ends one in every process within two seconds."""

    queryset = Token.objects.select_related("user").prefetch_related("layers", "services")
    serializer_class = serializers.TokenSerializer
    filterset_fields = ("user__username", "prefix", "revoked", "can_manage")
    search_fields = ("name",)

    def perform_destroy(self, instance: Token) -> None:
        tokens.delete(instance, self.request.user)


class AuditViewSet(viewsets.ReadOnlyModelViewSet):
    """Who published, changed a token or downloaded, and when."""

    queryset = AuditEntry.objects.all()
    serializer_class = serializers.AuditEntrySerializer
    filterset_fields = ("actor", "action")
    search_fields = ("subject",)
