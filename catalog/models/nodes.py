from typing import Any

from django.core.exceptions import ValidationError
from django.core.validators import MinValueValidator
from django.db import models
from django.utils.translation import gettext_lazy as _

from catalog.models.directory import DirectoryNode
from realscene_core.fetching import is_web_url


def validate_catalog_url(url: str) -> None:
    if not is_web_url(url):
        raise ValidationError(_("Give an http:// or https:// address without a user name."))
    if "token=" in url.lower():
        raise ValidationError(_("Put the token into its own box, not into the address."))


class RemoteNode(models.Model):
    """Another site whose directory is copied into ours (§9.4)."""

    name = models.CharField(_("name"), max_length=200, unique=True)
    url = models.CharField(
        _("catalog address"),
        max_length=500,
        validators=[validate_catalog_url],
        help_text=_("Such as https://host/realscene/services/CatalogService"),
    )
    token = models.CharField(_("token"), max_length=500, blank=True)
    parent = models.ForeignKey(
        DirectoryNode,
        models.SET_NULL,
        null=True,
        blank=True,
        related_name="+",
        limit_choices_to={"layer": None},
        verbose_name=_("parent group"),
    )
    public = models.BooleanField(
        _("listed for everyone"),
        default=False,
        help_text=_(
            "What is fetched with a token is otherwise listed only for callers who may see all "
            "layers. What is fetched without one is always listed."
        ),
    )
    interval_minutes = models.PositiveIntegerField(
        _("minutes between fetches"), default=10, validators=[MinValueValidator(1)]
    )
    entries = models.JSONField(default=list, editable=False)
    error = models.TextField(_("last error"), blank=True, editable=False)
    tried_at = models.DateTimeField(_("last tried"), null=True, editable=False)
    fetched_at = models.DateTimeField(_("last fetched"), null=True, editable=False)
    created_at = models.DateTimeField(_("created"), auto_now_add=True)

    class Meta:
        verbose_name = _("remote node")
        verbose_name_plural = _("remote nodes")
        ordering = ("name",)
        default_permissions = ()

    def __str__(self) -> str:
        return self.name

    def save(self, **options: Any) -> None:  # type: ignore[override]
        stored = RemoteNode.objects.filter(pk=self.pk).values_list("url", "token").first()
        if stored not in (None, (self.url, self.token)):
            # The listing was for other rights, or of another site.
            self.entries, self.fetched_at, self.tried_at = [], None, None
            if fields := options.get("update_fields"):
                options["update_fields"] = {*fields, "entries", "fetched_at", "tried_at"}
        super().save(**options)
