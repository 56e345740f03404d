import uuid

from django.core.exceptions import ValidationError
from django.db import models
from django.utils import timezone
from django.utils.translation import gettext_lazy as _

from catalog.models.layers import Layer


def new_node_id() -> str:
    return uuid.uuid4().hex


class DirectoryNode(models.Model):
    """A group, or with a layer a `datalayer`, of table 10."""

    id = models.CharField(primary_key=True, max_length=32, default=new_node_id, editable=False)
    parent = models.ForeignKey(
        "self",
        models.PROTECT,
        null=True,
        blank=True,
        related_name="children",
        limit_choices_to={"layer": None},
        verbose_name=_("parent group"),
    )
    name = models.CharField(_("name"), max_length=200)
    code = models.CharField(_("code"), max_length=50, blank=True)
    description = models.TextField(_("description"), blank=True)
    layer = models.ForeignKey(
        Layer,
        models.CASCADE,
        null=True,
        blank=True,
        related_name="nodes",
        verbose_name=_("layer"),
        help_text=_("Leave empty for a group."),
    )
    position = models.IntegerField(_("order"), default=0)
    active = models.BooleanField(_("valid"), default=True)
    created_at = models.DateTimeField(_("created"), default=timezone.now, editable=False)

    class Meta:
        verbose_name = _("directory node")
        verbose_name_plural = _("directory")
        ordering = ("position", "created_at", "id")

    def __str__(self) -> str:
        return " / ".join(node.name for node in reversed(self.lineage()))

    def lineage(self) -> list["DirectoryNode"]:
        """This node and its ancestors, nearest first."""
        nodes = [self]
        while (parent := nodes[-1].parent) and parent not in nodes:
            nodes.append(parent)
        return nodes

    def clean(self) -> None:
        if self.parent and self in self.parent.lineage():
            raise ValidationError({"parent": _("A group cannot lie inside itself.")})
        if self.layer_id and self.children.exists():
            raise ValidationError({"layer": _("A group that has members cannot be a layer.")})
