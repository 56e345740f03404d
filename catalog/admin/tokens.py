from collections.abc import Iterable
from typing import Any

from django.contrib import admin, messages
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse
from django.template.response import TemplateResponse
from django.utils import timezone
from django.utils.translation import gettext_lazy as _

from catalog import tokens
from catalog.admin.display import badge
from catalog.models import Token


@admin.register(Token)
class TokenAdmin(admin.ModelAdmin):
    list_display = ("prefix", "user", "name", "state", "all_layers", "can_manage", "expires_at")
    list_filter = ("revoked", "all_layers", "can_manage")
    list_select_related = ("user",)
    search_fields = ("prefix", "name", "user__username")
    fields = (
        *("user", "name", "all_layers", "services", "layers"),
        *("expires_at", "rate_limit", "can_manage", "revoked"),
    )
    filter_horizontal = ("services", "layers")
    actions = ("revoke",)

    def get_readonly_fields(
        self, request: HttpRequest, obj: Token | None = None
    ) -> tuple[str, ...]:
        return ("user", "can_manage") if obj else ("revoked",)

    def get_changeform_initial_data(self, request: HttpRequest) -> dict[str, Any]:
        return {"user": request.user.pk, **super().get_changeform_initial_data(request)}

    @admin.display(description=_("status"), ordering="revoked")
    def state(self, token: Token) -> str:
        if token.revoked:
            return badge("failed", _("Revoked"))
        expired = token.expires_at and token.expires_at <= timezone.now()
        return badge("", _("Expired")) if expired else badge("done", _("Valid"))

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        if obj.can_manage and not tokens.may_hold_management(request.user, obj.user):
            raise PermissionDenied
        layers, services = form.cleaned_data["layers"], form.cleaned_data["services"]
        if change:
            tokens.change(obj, layers, services, request.user, form.changed_data)
        else:
            obj.shown_once = tokens.issue(obj, layers, services, request.user)

    def response_add(
        self, request: HttpRequest, obj: Any, *args: Any, **kwargs: Any
    ) -> HttpResponse:
        """A page, since a message would carry the secret in a cookie."""
        context = {**self.admin_site.each_context(request), "title": _("New token"), "token": obj}
        return TemplateResponse(request, "admin/catalog/new_token.html", context)

    @admin.action(description=_("Revoke the selected tokens"), permissions=["change"])
    def revoke(self, request: HttpRequest, selected: Iterable[Token]) -> None:
        for token in selected:
            tokens.revoke(token, request.user)
        self.message_user(request, _("The tokens were revoked."), messages.SUCCESS)

    def delete_model(self, request: HttpRequest, obj: Token) -> None:
        tokens.delete(obj, request.user)

    def delete_queryset(self, request: HttpRequest, queryset: Iterable[Token]) -> None:
        for token in queryset:
            tokens.delete(token, request.user)
