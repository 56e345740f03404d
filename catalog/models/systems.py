from django.db import models
from django.utils.translation import gettext_lazy as _


class CoordinateSystem(models.Model):
    """A city's own system or an old datum, with its confidential way to CGCS2000."""

    name = models.CharField(
        _("name"),
        max_length=60,
        unique=True,
        help_text=_("Give it wherever a coordinate system is asked for, such as 武汉2000."),
    )
    description = models.CharField(_("description"), max_length=500, blank=True)
    definition = models.TextField(
        _("projection"),
        max_length=20_000,
        help_text=_(
            "An EPSG code, WKT or a PROJ string. With a plane shift, the one that it leads into."
        ),
    )
    datum_shift = models.CharField(max_length=300, blank=True)
    shift_convention = models.CharField(max_length=20, blank=True)
    plane_shift = models.CharField(max_length=300, blank=True)
    plane_axes = models.CharField(max_length=20, blank=True)
    control_points = models.JSONField(default=dict, blank=True)
    control_fit = models.CharField(max_length=20, blank=True)
    accuracy = models.FloatField(
        _("accuracy (m)"),
        null=True,
        blank=True,
        help_text=_("Of the parameters, if it is known. It is shown with each dataset."),
    )
    is_open = models.BooleanField(
        _("callers may use it"),
        default=False,
        help_text=_(
            "For maps, queries and downloads in this system. Whoever compares those with CGCS2000 "
            "can work the parameters out."
        ),
    )
    updated_at = models.DateTimeField(_("updated"), auto_now=True)

    class Meta:
        verbose_name = _("coordinate system")
        verbose_name_plural = _("coordinate systems")
        ordering = ("name",)

    def __str__(self) -> str:
        return self.name
