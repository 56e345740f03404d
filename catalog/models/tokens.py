import hashlib
import secrets
import uuid

from django.conf import settings
from django.db import models
from django.utils.translation import gettext_lazy as _

from catalog.models.layers import Layer, Service


def digest_of(secret: str) -> str:
    """A token holds 128 random bits, so a fast hash protects it."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


class Token(models.Model):
    user = models.ForeignKey(
        settings.AUTH_USER_MODEL, models.CASCADE, related_name="tokens", verbose_name=_("user")
    )
    name = models.CharField(_("purpose"), max_length=200, blank=True)
    prefix = models.CharField(_("begins with"), max_length=8, editable=False)
    digest = models.CharField(max_length=64, unique=True, editable=False)
    # Its own switch: a token whose layers were all deleted must not come to cover everything.
    all_layers = models.BooleanField(
        _("all layers"), default=True, help_text=_("Turn off to choose services or layers below.")
    )
    services = models.ManyToManyField(Service, blank=True, verbose_name=_("services"))
    layers = models.ManyToManyField(Layer, blank=True, verbose_name=_("layers"))
    # Tokens for reading travel in URLs and project files, so they must not also manage the site.
    can_manage = models.BooleanField(
        _("management API"),
        default=False,
        help_text=_("The token may also use /api/, with its user's permissions."),
    )
    expires_at = models.DateTimeField(_("expires"), null=True, blank=True)
    revoked = models.BooleanField(_("revoked"), default=False)
    rate_limit = models.PositiveIntegerField(
        _("requests a minute"),
        null=True,
        blank=True,
        help_text=_("Empty for the site's limit; 0 for none."),
    )
    created_at = models.DateTimeField(_("created"), auto_now_add=True)

    shown_once: str | None = None
    """The secret, on the one object that was just issued."""

    class Meta:
        verbose_name = _("token")
        verbose_name_plural = _("tokens")
        ordering = ("-id",)

    def __str__(self) -> str:
        return f"{self.prefix}… ({self.user})"

    def make_secret(self) -> str:
        """Give the token its secret, which is returned once and never stored."""
        secret = str(uuid.UUID(bytes=secrets.token_bytes(16)))
        self.prefix, self.digest = secret[:6], digest_of(secret)
        return secret
