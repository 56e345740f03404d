from django.db import models
from django.utils import timezone
from django.utils.translation import gettext_lazy as _

from catalog.models.datasets import Dataset
from catalog.models.layers import Layer


class Change(models.Model):
    """An entry in the history of a name's layers. It follows them when they are renamed."""

    class Action(models.TextChoices):
        REPLACE = "replace", _("Replacement")
        REBUILD = "rebuild", _("Rebuild")
        CORRECT = "correct", _("Correction")
        ROLLBACK = "rollback", _("Rollback")

    time = models.DateTimeField(_("time"), default=timezone.now)
    actor = models.CharField(_("user"), max_length=150, blank=True)
    action = models.CharField(_("action"), max_length=10, choices=Action)
    # Each is a `comparison.Outline`, which outlives its dataset.
    old = models.JSONField()
    new = models.JSONField()

    class Meta:
        ordering = ("-id",)
        default_permissions = ()

    def __str__(self) -> str:
        return f"{self.get_action_display()} {self.pk}"


class LayerState(models.Model):
    """A layer as it was before a change. No sweep removes what it names while it is kept."""

    change = models.ForeignKey(Change, models.CASCADE, related_name="states")
    layer = models.ForeignKey(Layer, models.CASCADE, related_name="states")
    dataset = models.ForeignKey(Dataset, models.SET_NULL, null=True, related_name="+")
    kept_until = models.DateTimeField(null=True, db_index=True)
    style = models.JSONField(default=dict)
    access = models.JSONField(default=dict)
    """The layer's switches by name; empty for a layer that the change added."""
    build = models.JSONField(default=dict)
    """If its service type is built: the dataset's `product` for it, `options` and `found`."""
    was_switched = models.BooleanField(default=False)
    """The change added or withdrew the layer, or published it again."""

    class Meta:
        verbose_name = _("history entry")
        verbose_name_plural = _("history entries")
        default_permissions = ()

    def __str__(self) -> str:
        return str(self.change)

    @property
    def is_kept(self) -> bool:
        return bool(self.kept_until and self.kept_until > timezone.now())
