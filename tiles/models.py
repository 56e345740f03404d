import math
import re
from pathlib import Path

from django.conf import settings
from django.core.exceptions import ValidationError
from django.core.validators import MaxValueValidator, MinValueValidator
from django.db import models
from django.utils.translation import gettext_lazy as _

from catalog.models import Dataset, Job, Layer
from realscene_core import crs as systems
from realscene_core.errors import DataError
from realscene_core.grids import ALIASES, BUILT_IN, Grid

MAX_FIRST_TILES = 256


class CustomGrid(models.Model):
    """A tile grid that covers given bounds, with one tile across their shorter side at level 0."""

    class Corner(models.TextChoices):
        TOP_LEFT = "top-left", _("Top left")
        BOTTOM_LEFT = "bottom-left", _("Bottom left, as in GeoServer")

    name = models.CharField(
        _("name"), max_length=100, unique=True, help_text=_("The value of tileMatrixSet in URLs.")
    )
    title = models.CharField(_("title"), max_length=200, blank=True)
    crs = models.CharField(_("coordinate system"), max_length=100, help_text="EPSG:4547")
    west = models.FloatField(_("least easting or longitude"))
    south = models.FloatField(_("least northing or latitude"))
    east = models.FloatField(_("greatest easting or longitude"))
    north = models.FloatField(_("greatest northing or latitude"))
    corner = models.CharField(
        _("fixed corner"),
        max_length=20,
        choices=Corner,
        default=Corner.TOP_LEFT,
        help_text=_("The bounds grow away from it to fill whole tiles."),
    )
    tile_size = models.PositiveSmallIntegerField(
        _("tile size"), default=256, validators=[MinValueValidator(64), MaxValueValidator(1024)]
    )
    level_count = models.PositiveSmallIntegerField(
        _("number of levels"), default=18, validators=[MinValueValidator(1), MaxValueValidator(25)]
    )

    class Meta:
        verbose_name = _("tile grid")
        verbose_name_plural = _("tile grids")
        ordering = ("name",)

    def __str__(self) -> str:
        return self.name

    @property
    def grid(self) -> Grid:
        width, height = self.east - self.west, self.north - self.south
        columns, rows = (math.floor(side / min(width, height) + 0.5) for side in (width, height))
        span = max(width / columns, height / rows)
        top = self.north if self.corner == self.Corner.TOP_LEFT else self.south + rows * span
        return Grid(
            self.name,
            self.title or self.name,
            self.crs,
            self.west,
            top,
            span / self.tile_size,
            columns,
            rows,
            last_level=self.level_count - 1,
            tile_size=self.tile_size,
        )

    def clean(self) -> None:
        if self.name:
            self._check_name()
        if self.crs:
            self._check_crs()
            if None not in (self.west, self.south, self.east, self.north):
                self._check_bounds()

    def _check_name(self) -> None:
        if not re.fullmatch(r"\w[\w.:-]*", self.name) or self.name == "1":
            message = _("A name holds only letters, digits, _ . : and -, and is not 1.")
            raise ValidationError({"name": message})
        others = CustomGrid.objects.exclude(pk=self.pk).values_list("name", flat=True)
        taken = (*ALIASES, *(grid.name for grid in BUILT_IN), *others)
        if self.name.lower() in map(str.lower, taken):
            raise ValidationError({"name": _("Another grid has this name.")})

    def _check_crs(self) -> None:
        try:
            self.crs = systems.resolve(self.crs)
        except DataError as error:
            raise ValidationError({"crs": error.message}) from None
        if not self.crs.startswith("EPSG:"):
            raise ValidationError({"crs": _("Clients can use only a system with an EPSG code.")})

    def _check_bounds(self) -> None:
        sides = (self.east - self.west, self.north - self.south)
        if not min(sides) * systems.metres_per_unit(self.crs) >= 1:
            raise ValidationError(_("Each least value must lie at least 1 m below its greatest."))
        if not max(sides) / min(sides) <= MAX_FIRST_TILES:
            message = _("The bounds may be at most %d times as long as they are wide.")
            raise ValidationError(message % MAX_FIRST_TILES)
        bounds = systems.Bounds(self.west, self.south, self.east, self.north)
        try:
            systems.checked_extent(self.crs, bounds, self.name)
        except DataError as error:
            raise ValidationError(error.message) from None


class SceneSet(Dataset):
    """An imagery dataset, as the admin shows it for the times and tags of its scenes."""

    class Meta:
        proxy = True
        default_permissions = ()
        verbose_name = _("imagery scenes")
        verbose_name_plural = _("imagery scenes")


class TileRun(models.Model):
    """A seeding or an export. Each of its parts is a job, and so its jobs give its state."""

    class Action(models.TextChoices):
        SEED = "seed", _("Seed the cache")
        EXPORT = "export", _("Export MBTiles")

    layer = models.ForeignKey(Layer, models.CASCADE, related_name="+", verbose_name=_("layer"))
    action = models.CharField(_("action"), max_length=10, choices=Action)
    order = models.JSONField(default=dict)
    tile_count = models.PositiveBigIntegerField(_("tiles"))
    part_count = models.PositiveIntegerField(default=1)
    workers = models.PositiveSmallIntegerField(default=1)
    is_cancelled = models.BooleanField(default=False)
    jobs = models.ManyToManyField(Job, related_name="+")
    user = models.ForeignKey(
        settings.AUTH_USER_MODEL,
        models.SET_NULL,
        null=True,
        blank=True,
        related_name="+",
        verbose_name=_("user"),
    )
    created_at = models.DateTimeField(_("created"), auto_now_add=True)

    class Meta:
        verbose_name = _("seeding or export")
        verbose_name_plural = _("seedings and exports")
        ordering = ("-id",)

    def __str__(self) -> str:
        return f"{self.get_action_display()}: {self.layer}"

    @property
    def status(self) -> Job.Status:
        jobs = self.jobs.all()
        statuses = {job.status for job in jobs}
        # A cancelled job works on until its next report.
        if any(job.started_at and not job.finished_at and job.status != "queued" for job in jobs):
            return Job.Status.RUNNING
        if Job.Status.QUEUED in statuses:
            return Job.Status.RUNNING if Job.Status.DONE in statuses else Job.Status.QUEUED
        if statuses == {Job.Status.DONE} and len(jobs) == self.part_count:
            return Job.Status.DONE
        if Job.Status.FAILED in statuses:
            return Job.Status.FAILED
        is_stopped = self.is_cancelled or Job.Status.CANCELLED in statuses
        return Job.Status.CANCELLED if is_stopped else Job.Status.RUNNING

    @property
    def percent(self) -> int:
        return int(100 * sum(job.progress for job in self.jobs.all()) / self.part_count)

    @property
    def file(self) -> Path:
        """Where an export is written."""
        return Path(settings.DATA_DIR, "exports", str(self.pk), "tiles.mbtiles")
