"""The API's documents."""

from dataclasses import asdict
from typing import Any

import orjson
from django.contrib.auth.models import User
from django.core.exceptions import ValidationError as ModelValidationError
from django.utils.translation import gettext as _
from drf_spectacular.utils import extend_schema_field
from rest_framework import serializers
from rest_framework.exceptions import PermissionDenied

from catalog import editing, kinds, options, tokens
from catalog.addresses import Addresses
from catalog.models import AuditEntry, Change, Dataset, DirectoryNode, Job, Layer, Service, Token
from realscene_core.dictionaries import DATA_TYPES
from realscene_core.request import site_url


class SettingsField(serializers.DictField):
    """Options or style settings, by the names that a dataset's `settings` lists."""

    def to_internal_value(self, data: Any) -> Any:
        values = super().to_internal_value(data)
        # The way round turns NaN, which no database's JSON holds, into null.
        if b"\\u0000" in orjson.dumps(values) or orjson.loads(orjson.dumps(values)) != values:
            raise serializers.ValidationError(_("A value cannot be stored."))
        return values


class CleanedSerializer(serializers.ModelSerializer):
    """Also applies the model's `clean`, as the admin's forms do."""

    def validate(self, attrs: dict[str, Any]) -> dict[str, Any]:
        model = self.Meta.model
        row = model.objects.get(pk=self.instance.pk) if self.instance else model()
        for name, value in attrs.items():
            setattr(row, name, value)
        try:
            row.clean()
        except ModelValidationError as error:
            raise serializers.ValidationError(error.message_dict) from None
        return attrs


class JobSerializer(serializers.ModelSerializer):
    user = serializers.CharField(read_only=True, allow_null=True)
    result = serializers.DictField(read_only=True)

    class Meta:
        model = Job
        fields = read_only_fields = (
            *("id", "type", "title", "status", "progress", "message", "log", "result"),
            *("dataset", "user", "attempts", "created_at", "started_at", "finished_at"),
        )


class InspectionSerializer(serializers.Serializer):
    data_type = serializers.ChoiceField(DATA_TYPES.choices(), required=False, allow_blank=True)
    options = SettingsField(required=False)


class DatasetSerializer(serializers.ModelSerializer):
    paths = serializers.ListField(
        child=serializers.CharField(max_length=4000),
        required=False,
        help_text="In an import folder. Leave it out to upload files.",
    )
    options = SettingsField(required=False)
    facts = serializers.SerializerMethodField()
    service_types = serializers.SerializerMethodField(help_text="Those that fit the data.")
    settings = serializers.SerializerMethodField(help_text="What `options` and `style` may hold.")
    job = serializers.SerializerMethodField(help_text="The latest job on the dataset.")

    class Meta:
        model = Dataset
        fields = (
            *("id", "name", "status", "data_type", "paths", "options", "facts", "service_types"),
            *("settings", "job", "layers", "revision", "created_at"),
        )
        read_only_fields = ("status", "layers", "revision")
        extra_kwargs = {"name": {"required": False, "allow_blank": True}}

    def to_representation(self, dataset: Dataset) -> dict[str, Any]:
        shown, request = super().to_representation(dataset), self.context.get("request")
        if request and request.user.has_perm("catalog.change_dataset"):
            return shown
        return {**shown, "options": options.concealed(dataset.options)}

    def get_facts(self, dataset: Dataset) -> dict[str, Any] | None:
        return (
            {k: v for k, v in asdict(dataset.facts).items() if k != "details"}
            if dataset.found
            else None
        )

    def get_service_types(self, dataset: Dataset) -> list[str]:
        return [offering.service_type for offering in _offerings(dataset)]

    def get_settings(self, dataset: Dataset) -> dict[str, Any]:
        offerings = _offerings(dataset)
        return {
            "options": _described(
                options.option_fields(dataset, offerings) if dataset.kind else {}
            ),
            "style": _described(options.style_fields(dataset, offerings)),
        }

    def get_job(self, dataset: Dataset) -> int | None:
        return dataset.jobs.values_list("pk", flat=True).first()


def _offerings(dataset: Dataset) -> list[kinds.Offering]:
    return kinds.offerings_for(dataset) if dataset.found else []


def _described(fields: kinds.Fields) -> dict[str, Any]:
    return {
        name: {
            "label": str(field.label or name),
            "help": str(field.help_text),
            "choices": [value for value, _label in getattr(field, "choices", ())] or None,
        }
        for name, field in fields.items()
    }


class RenameSerializer(serializers.Serializer):
    name = serializers.CharField(max_length=200)


class UploadSerializer(serializers.Serializer):
    received = serializers.IntegerField(help_text="The offset at which to go on.")
    complete = serializers.BooleanField(source="is_complete")


class PublicationSerializer(serializers.Serializer):
    name = serializers.CharField()
    service_types = serializers.ListField(
        child=serializers.CharField(), required=False, help_text="Default: all that fit."
    )
    service = serializers.CharField(required=False)
    title = serializers.CharField(required=False, allow_blank=True)
    abstract = serializers.CharField(required=False, allow_blank=True)
    provider = serializers.CharField(required=False, allow_blank=True)
    contact = serializers.CharField(required=False, allow_blank=True)
    directory_id = serializers.CharField(required=False)
    public = serializers.BooleanField(required=False)
    downloadable = serializers.BooleanField(required=False)
    options = SettingsField(required=False)
    style = SettingsField(required=False)
    replace = serializers.BooleanField(
        required=False, help_text="Give the layers of this name the dataset, without downtime."
    )


class CorrectionSerializer(serializers.Serializer):
    data_type = serializers.ChoiceField(DATA_TYPES.choices(), required=False, allow_blank=True)
    options = SettingsField(required=False, help_text="Those that change. null clears one.")
    confirm = serializers.BooleanField(
        required=False, help_text="Go on even if edits that were made since are lost."
    )


class ChangeChoiceSerializer(serializers.Serializer):
    change = serializers.IntegerField(
        required=False, help_text="From the layer's history: the data from before this change."
    )


class OutlineSerializer(serializers.Serializer):
    name = serializers.CharField()
    data_type = serializers.CharField()
    crs = serializers.CharField()
    extent = serializers.ListField(child=serializers.FloatField(), allow_null=True)
    resolution = serializers.FloatField(allow_null=True, help_text="In metres.")
    count = serializers.IntegerField(allow_null=True)
    unit = serializers.CharField(help_text="What is counted: files, tiles, points or entities.")
    options = serializers.DictField()


class HistorySerializer(serializers.Serializer):
    id = serializers.IntegerField(source="change.pk")
    time = serializers.DateTimeField(source="change.time")
    actor = serializers.CharField(source="change.actor")
    action = serializers.ChoiceField(Change.Action.choices, source="change.action")
    old = OutlineSerializer(source="change.old")
    new = OutlineSerializer(source="change.new")
    kept_until = serializers.DateTimeField(
        allow_null=True, help_text="Null if the old data cannot be brought back."
    )


class RollbackSerializer(serializers.Serializer):
    old = OutlineSerializer(source="comparison.old")
    new = OutlineSerializer(source="comparison.new")
    warnings = serializers.ListField(child=serializers.CharField())


class MemberSerializer(serializers.Serializer):
    name = serializers.CharField()
    path = serializers.CharField()
    is_folder = serializers.BooleanField()
    size = serializers.IntegerField(allow_null=True)


class ServiceSerializer(serializers.ModelSerializer):
    class Meta:
        model = Service
        fields = (
            *("id", "identifier", "title", "abstract", "keywords"),
            *("provider", "provider_site", "contact", "use_96_dpi"),
        )


class LayerSerializer(CleanedSerializer):
    service = serializers.SlugRelatedField("identifier", queryset=Service.objects.all())
    style = SettingsField(required=False)
    extent = serializers.ListField(child=serializers.FloatField(), read_only=True, allow_null=True)
    links = serializers.SerializerMethodField()

    class Meta:
        model = Layer
        fields = (
            *("id", "name", "service_type", "service", "dataset", "title", "abstract", "published"),
            *("public", "downloadable", "style", "extent", "links", "created_at", "updated_at"),
        )
        read_only_fields = ("service_type", "dataset")
        validators: list[Any] = []

    @extend_schema_field(serializers.DictField(child=serializers.CharField()))
    def get_links(self, layer: Layer) -> dict[str, str]:
        addresses = Addresses.of(layer, site_url(self.context["request"].META))
        return {link.key: link.url for link in layer.offering.links(layer, addresses)}

    def update(self, instance: Layer, validated_data: dict[str, Any]) -> Layer:
        if "style" in validated_data:
            fields = instance.offering.style_fields(instance.dataset)
            validated_data["style"] = options.clean(fields, validated_data["style"])
        for name, value in validated_data.items():
            setattr(instance, name, value)
        editing.save_layer(instance, self.context["request"].user)
        return instance


class DirectoryNodeSerializer(CleanedSerializer):
    class Meta:
        model = DirectoryNode
        fields = (
            *("id", "parent", "name", "code", "description"),
            *("layer", "position", "active", "created_at"),
        )


class TokenSerializer(serializers.ModelSerializer):
    user = serializers.SlugRelatedField("username", queryset=User.objects.all())
    token = serializers.CharField(
        source="shown_once",
        read_only=True,
        default=None,
        allow_null=True,
        help_text="Only in the reply that creates it.",
    )

    class Meta:
        model = Token
        fields = (
            *("id", "token", "prefix", "user", "name", "all_layers", "services", "layers"),
            *("can_manage", "expires_at", "rate_limit", "revoked", "created_at"),
        )

    def create(self, validated_data: dict[str, Any]) -> Token:
        layers, services = (validated_data.pop(name, ()) for name in ("layers", "services"))
        token = Token(**validated_data)
        token.shown_once = tokens.issue(token, layers, services, self._actor(token))
        return token

    def update(self, instance: Token, validated_data: dict[str, Any]) -> Token:
        for name in ("user", "can_manage"):
            if validated_data.pop(name, getattr(instance, name)) != getattr(instance, name):
                raise serializers.ValidationError({name: _("It is fixed when the token is made.")})
        changed = list(validated_data)
        widened = validated_data.get("all_layers")
        layers, services = (
            validated_data.pop(name, () if widened else getattr(instance, name).all())
            for name in ("layers", "services")
        )
        for name, value in validated_data.items():
            setattr(instance, name, value)
        tokens.change(instance, layers, services, self._actor(instance), changed)
        return instance

    def _actor(self, token: Token) -> Any:
        actor = self.context["request"].user
        if token.can_manage and not tokens.may_hold_management(actor, token.user):
            raise PermissionDenied(_("Only a superuser handles another user's management token."))
        return actor


class AuditEntrySerializer(serializers.ModelSerializer):
    class Meta:
        model = AuditEntry
        fields = ("id", "time", "actor", "action", "subject", "detail")
