import re
from hashlib import blake2b
from typing import Any

import orjson
from django.core.exceptions import ValidationError
from django.db import models
from django.utils.translation import gettext_lazy as _

from catalog import kinds
from catalog.models.datasets import Dataset
from catalog.models.state import CatalogState
from realscene_core.crs import Bounds
from realscene_core.dictionaries import RESERVED_SERVICES, SERVICE_TYPES
from realscene_core.once import cached_property

_UNSAFE_IN_NAME = re.compile(r"""[/\\?#%&,<>"{}\x00-\x1f\x7f]""")


def validate_layer_name(name: str) -> None:
    """A name stands in URL paths and in WMS's comma lists."""
    if _UNSAFE_IN_NAME.search(name) or name != name.strip() or not name.strip("."):
        raise ValidationError(
            _(
                "A layer name becomes part of URLs, so it cannot hold / \\ ? # & , < > { } , a "
                "percent sign or a double quote, or begin or end with a space. The title can."
            )
        )


def validate_identifier(identifier: str) -> None:
    if identifier.lower() in (code.lower() for code in RESERVED_SERVICES.codes):
        raise ValidationError(_("This identifier is reserved by the standard."))
    if not re.fullmatch(r"\w[\w.-]*", identifier):
        raise ValidationError(_("An identifier holds only letters, digits, _ . and -."))


class Service(models.Model):
    identifier = models.CharField(
        _("service identifier"), max_length=100, unique=True, validators=[validate_identifier]
    )
    title = models.CharField(_("title"), max_length=200, blank=True)
    abstract = models.TextField(_("description"), blank=True)
    keywords = models.CharField(
        _("keywords"), max_length=500, blank=True, help_text=_("Separated by commas.")
    )
    provider = models.CharField(_("provider"), max_length=200, blank=True)
    provider_site = models.URLField(_("provider's website"), blank=True)
    contact = models.CharField(_("contact"), max_length=200, blank=True)
    use_96_dpi = models.BooleanField(
        _("scales at 96 dpi"),
        default=False,
        help_text=_("For clients written for Tianditu. QGIS, ArcGIS and GDAL need this off."),
    )

    class Meta:
        verbose_name = _("service")
        verbose_name_plural = _("services")
        ordering = ("identifier",)

    def __str__(self) -> str:
        return self.identifier


class Layer(models.Model):
    """A dataset offered as one service type."""

    name = models.CharField(_("layer name"), max_length=200, validators=[validate_layer_name])
    service_type = models.CharField(
        _("service type"), max_length=8, choices=SERVICE_TYPES.choices()
    )
    service = models.ForeignKey(
        Service, models.PROTECT, related_name="layers", verbose_name=_("service")
    )
    dataset = models.ForeignKey(
        Dataset, models.PROTECT, related_name="layers", verbose_name=_("dataset")
    )
    title = models.CharField(_("title"), max_length=200, blank=True)
    abstract = models.TextField(_("description"), blank=True)
    published = models.BooleanField(
        _("published"), default=True, help_text=_("A withdrawn layer keeps its data and settings.")
    )
    public = models.BooleanField(
        _("public"), default=False, help_text=_("Anyone may read it without a token.")
    )
    downloadable = models.BooleanField(
        _("downloadable"), default=True, help_text=_("Those who may see it may also download it.")
    )
    style = models.JSONField(_("style"), default=dict, blank=True)
    cache_epoch = models.PositiveIntegerField(default=0, editable=False)
    created_at = models.DateTimeField(_("created"), auto_now_add=True)
    updated_at = models.DateTimeField(_("updated"), auto_now=True)

    class Meta:
        verbose_name = _("layer")
        verbose_name_plural = _("layers")
        ordering = ("name", "service_type")
        constraints = (
            models.UniqueConstraint(fields=("name", "service_type"), name="one_name_per_type"),
        )

    def __str__(self) -> str:
        return f"{self.name} ({self.service_type})"

    def clean(self) -> None:
        namesakes = Layer.objects.filter(name=self.name, service_type=self.service_type)
        if namesakes.exclude(pk=self.pk).exists():
            raise ValidationError({"name": _("Another layer of this service type has this name.")})

    @property
    def label(self) -> str:
        return self.title or self.name

    @property
    def siblings(self) -> "models.QuerySet[Layer]":
        """The same data under the same name, as other service types."""
        return Layer.objects.filter(dataset=self.dataset_id, name=self.name).exclude(pk=self.pk)

    @cached_property
    def extent(self) -> Bounds | None:
        built = self.dataset.products.get(self.service_type, {}).get("extent")
        return Bounds(*built) if built else self.dataset.extent

    @property
    def offering(self) -> "kinds.Offering":
        return kinds.offering(self.dataset.kind, self.service_type)

    @cached_property
    def stamp(self) -> str:
        """Changes with whatever changes the layer's tiles. Part of every cache key and ETag."""
        parts = [self.pk, self.dataset.key, self.dataset.revision, self.cache_epoch, self.style]
        return blake2b(orjson.dumps(parts, option=orjson.OPT_SORT_KEYS), digest_size=8).hexdigest()

    @cached_property
    def source(self) -> Any:
        """What serves this layer, from its offering. It is kept while the stamp is the same."""
        return self.offering.open(self)

    def renew_cache(self) -> None:
        """Leave every cached tile behind, in every process."""
        Layer.objects.filter(pk=self.pk).update(cache_epoch=models.F("cache_epoch") + 1)
        CatalogState.bump()
