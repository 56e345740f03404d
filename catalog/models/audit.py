from typing import Any

from django.db import models
from django.utils.translation import gettext_lazy as _


class AuditEntry(models.Model):
    """Who did what. Names are kept as text, so that an entry outlives its subject."""

    time = models.DateTimeField(_("time"), auto_now_add=True, db_index=True)
    actor = models.CharField(_("user"), max_length=150, blank=True)
    action = models.CharField(_("action"), max_length=40)
    subject = models.CharField(_("subject"), max_length=300)
    detail = models.JSONField(_("details"), default=dict, blank=True)

    class Meta:
        verbose_name = _("audit entry")
        verbose_name_plural = _("audit log")
        ordering = ("-id",)
        default_permissions = ("view",)

    def __str__(self) -> str:
        return f"{self.action} {self.subject}"

    @classmethod
    def record(cls, action: str, subject: object, actor: object = None, **detail: Any) -> None:
        """`action` reads like "layer.publish". Never pass a token or a secret key."""
        cls.objects.create(
            action=action, subject=str(subject)[:300], actor=str(actor or "")[:150], detail=detail
        )
