from collections.abc import Iterable
from typing import Any
from urllib.parse import urlsplit

from django import forms
from django.contrib import admin, messages
from django.core.validators import RegexValidator
from django.db import transaction
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from catalog import federation
from catalog.admin.display import badge
from catalog.models import AuditEntry, RemoteNode


class RemoteNodeForm(forms.ModelForm):
    """The stored token is never shown, and never follows the node to another host."""

    token = forms.CharField(
        label=_("Token"),
        max_length=500,
        required=False,
        validators=[RegexValidator(r"^[!-~]+\Z")],
        widget=forms.PasswordInput({"autocomplete": "new-password", "class": "vTextField"}),
        help_text=_("Optional. Left empty, a stored token stays unless the host changes."),
    )
    forget_token = forms.BooleanField(label=_("Forget the stored token"), required=False)

    class Meta:
        model = RemoteNode
        fields = ("name", "url", "token", "forget_token", "public", "parent", "interval_minutes")

    def clean(self) -> None:
        super().clean()
        node, values = self.instance, self.cleaned_data
        same_host = urlsplit(node.url)[:2] == urlsplit(values.get("url", ""))[:2]
        if not values.get("token") and same_host and not values["forget_token"]:
            values["token"] = node.token


@admin.register(RemoteNode)
class RemoteNodeAdmin(admin.ModelAdmin):
    """The model has no permissions that could be granted, so only superusers come here."""

    form = RemoteNodeForm
    list_display = ("name", "url", "state", "layer_count", "fetched_at", "error")
    readonly_fields = ("fetched_at", "error")
    actions = ("fetch",)

    @admin.display(description=_("status"))
    def state(self, node: RemoteNode) -> str:
        if node.error:
            return badge("failed", _("Stale"))
        return badge("done", _("Up to date")) if node.fetched_at else badge("queued", _("Queued"))

    @admin.display(description=_("layers"))
    def layer_count(self, node: RemoteNode) -> int:
        return sum(entry["type"] == "datalayer" for entry in node.entries)

    def save_model(self, request: HttpRequest, obj: RemoteNode, form: Any, change: bool) -> None:
        obj.save()
        AuditEntry.record("node.change" if change else "node.add", obj, request.user, url=obj.url)
        transaction.on_commit(lambda: self.fetch(request, [obj]))

    @admin.action(description=_("Fetch the selected nodes' directories now"))
    def fetch(self, request: HttpRequest, nodes: Iterable[RemoteNode]) -> None:
        for node in nodes:
            federation.refresh(node)
            found = _("Layers listed: %d.") % self.layer_count(node)
            level = messages.WARNING if node.error else messages.SUCCESS
            self.message_user(request, f"{node}: {node.error or found}", level)
