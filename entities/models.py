"""Geo-entities with their classes, primitives and relations. Geometry is WKB in CGCS2000 degrees.

There are millions of rows, so keys carry no database constraints: `store.remove` deletes in order.
"""

import json
from typing import Any

from django.db import models
from django.utils.translation import gettext_lazy as _

from catalog.models import Dataset
from realscene_core.dictionaries import RELATION_TYPES, UPDATE_STATUSES

ADDED, UPDATED, DELETED = "add", "update", "delete"
MAX_CODE_LENGTH = 200
_SERIAL_BITS = 32


def id_range(dataset_id: int) -> tuple[int, int]:
    """The first and last id that a dataset's entities can have; it saves an index by dataset."""
    return dataset_id << _SERIAL_BITS, ((dataset_id + 1) << _SERIAL_BITS) - 1


class UnescapedJson(json.JSONEncoder):
    """SQLite's JSON paths do not find a Chinese key that was written with escapes."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**{**options, "ensure_ascii": False})


class RowIdField(models.BigIntegerField):
    """SQLite keeps rows under their key itself only if its type reads "integer"."""

    def db_type(self, connection: Any) -> str | None:
        return "integer" if connection.vendor == "sqlite" else super().db_type(connection)


def _dataset_key() -> Any:
    return models.ForeignKey(
        Dataset,
        models.DO_NOTHING,
        db_constraint=False,
        db_index=False,
        related_name="+",
        verbose_name=_("dataset"),
    )


class EntityClass(models.Model):
    dataset = _dataset_key()
    code = models.CharField(_("class code"), max_length=MAX_CODE_LENGTH)
    name = models.CharField(_("class name"), blank=True)
    parent_code = models.CharField(_("parent class code"), max_length=MAX_CODE_LENGTH, blank=True)
    fields = models.JSONField(_("fields"), default=list, blank=True, encoder=UnescapedJson)
    """Pairs of name and type, in the source's order."""

    class Meta:
        verbose_name = _("entity class")
        verbose_name_plural = _("entity classes")
        ordering = ("dataset_id", "code")
        constraints = (models.UniqueConstraint(fields=("dataset", "code"), name="one_class_code"),)

    def __str__(self) -> str:
        return f"{self.code} {self.name}".strip()


class Entity(models.Model):
    id = RowIdField(primary_key=True, editable=False)
    dataset = _dataset_key()
    code = models.CharField(_("identity code"), max_length=MAX_CODE_LENGTH)
    class_code = models.CharField(_("class code"), max_length=MAX_CODE_LENGTH)
    name = models.CharField(_("entity name"), blank=True)
    alias = models.CharField(_("alias"), blank=True)
    address = models.CharField(_("street address"), blank=True)
    location_code = models.CharField(_("location code"), blank=True)
    born_at = models.DateTimeField(_("came into being"), null=True, blank=True)
    ended_at = models.DateTimeField(_("ceased to exist"), null=True, blank=True)
    loaded_at = models.DateTimeField(_("loaded"))
    updated_at = models.DateTimeField(_("updated"))
    status = models.CharField(
        _("update status"), max_length=10, choices=UPDATE_STATUSES.choices(), default=ADDED
    )
    # Derived from the primitives: their letters among PLAV, their union, and its box.
    forms = models.CharField(_("primitive types"), max_length=4, blank=True, editable=False)
    west = models.FloatField(null=True, editable=False)
    south = models.FloatField(null=True, editable=False)
    east = models.FloatField(null=True, editable=False)
    north = models.FloatField(null=True, editable=False)
    attributes = models.JSONField(_("attributes"), default=dict, blank=True, encoder=UnescapedJson)
    attached = models.JSONField(
        _("attached properties"), null=True, blank=True, encoder=UnescapedJson
    )
    geometry = models.BinaryField(null=True)

    class Meta:
        verbose_name = _("geo-entity")
        verbose_name_plural = _("geo-entities")
        constraints = (
            models.UniqueConstraint(fields=("dataset", "code"), name="one_identity_code"),
        )
        indexes = (models.Index(fields=("dataset", "class_code", "id"), name="entity_class"),)

    def __str__(self) -> str:
        return self.name or self.code


class Primitive(models.Model):
    entity = models.ForeignKey(
        Entity, models.CASCADE, db_constraint=False, related_name="primitives"
    )
    type = models.CharField(_("primitive type"), max_length=10)
    """A letter of B.9, with or without the number of a subtype."""
    captured_at = models.DateTimeField(_("captured"), null=True, blank=True)
    loaded_at = models.DateTimeField(_("loaded"))
    source_crs = models.CharField(_("source coordinate system"), blank=True)
    tiles_url = models.CharField(_("link to 3D tiles"), blank=True)
    raw_file = models.CharField(_("raw file"), blank=True)
    attributes = models.JSONField(null=True, blank=True, encoder=UnescapedJson)
    """Where its source row differs from the entity's first."""
    geometry = models.BinaryField(null=True)
    """For a volume, its footprint."""
    solid = models.JSONField(null=True, blank=True, encoder=UnescapedJson)
    """A CityJSON object's `type`, one `geometry`, its `materials`, and `vertices` in degrees."""

    class Meta:
        verbose_name = _("primitive")
        verbose_name_plural = _("primitives")

    def __str__(self) -> str:
        return self.type


class Relation(models.Model):
    """Its ends are codes, not keys, so that they can lie in another layer and outlive its data."""

    dataset = _dataset_key()
    source = models.CharField(_("from entity"), max_length=MAX_CODE_LENGTH)
    target = models.CharField(_("to entity"), max_length=MAX_CODE_LENGTH)
    type = models.CharField(_("relation type"), max_length=10)
    name = models.CharField(
        _("relation name"), blank=True, help_text=_("Only for a type beyond r110.")
    )

    class Meta:
        verbose_name = _("entity relation")
        verbose_name_plural = _("entity relations")
        constraints = (
            models.UniqueConstraint(
                fields=("dataset", "source", "target", "type"), name="one_relation"
            ),
        )
        indexes = (models.Index(fields=("dataset", "target"), name="relation_target"),)

    def __str__(self) -> str:
        return f"{self.source} {self.name or RELATION_TYPES.label(self.type)} {self.target}"
