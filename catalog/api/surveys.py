"""The API's documents about a selection that holds several datasets."""

from rest_framework import serializers

from catalog.api.serializers import InspectionSerializer, SettingsField


class NarrowingSerializer(InspectionSerializer):
    dataset = serializers.IntegerField(required=False, help_text="An `id` from the survey.")


class ProposalSerializer(serializers.Serializer):
    id = serializers.IntegerField()
    name = serializers.CharField()
    dataType = serializers.CharField()
    format = serializers.CharField(allow_blank=True)
    crs = serializers.CharField(allow_null=True)
    extent = serializers.ListField(child=serializers.FloatField(), allow_null=True)
    files = serializers.ListField(child=serializers.CharField())
    warnings = serializers.ListField(child=serializers.CharField())
    ticked = serializers.BooleanField(help_text="False for what seems to repeat another.")
    problem = serializers.CharField(allow_blank=True, help_text="Why it cannot be published yet.")


class UnusedSerializer(serializers.Serializer):
    file = serializers.CharField()
    reason = serializers.CharField()


class SurveySerializer(serializers.Serializer):
    datasets = ProposalSerializer(many=True)
    unused = UnusedSerializer(many=True)


class PickSerializer(serializers.Serializer):
    id = serializers.IntegerField()
    name = serializers.CharField(required=False, help_text="Default: the survey's.")
    service_types = serializers.ListField(child=serializers.CharField(), required=False)
    options = SettingsField(required=False)


class PublishAllSerializer(serializers.Serializer):
    datasets = PickSerializer(many=True, required=False, help_text="Default: all that are left.")
    group = serializers.CharField(required=False, help_text="Default: the selection's name.")
    directory_id = serializers.CharField(required=False, help_text="Where the group goes.")
    service = serializers.CharField(required=False)
    abstract = serializers.CharField(required=False, allow_blank=True)
    provider = serializers.CharField(required=False, allow_blank=True)
    contact = serializers.CharField(required=False, allow_blank=True)
    public = serializers.BooleanField(required=False)
    downloadable = serializers.BooleanField(required=False)
    replace = serializers.BooleanField(required=False)
