import uuid
from datetime import datetime
from pathlib import Path

import shapely
from django.conf import settings
from django.db import models
from django.db.models import Case, Exists, F, OuterRef, Q, Value, When
from django.db.models.functions import Coalesce
from django.utils import timezone
from django.utils.crypto import constant_time_compare, salted_hmac
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _
from shapely.geometry.base import BaseGeometry

from catalog import storage
from catalog.access import Caller
from catalog.models import Dataset, Job, Layer
from realscene_core.dictionaries import DATA_TYPES

# B.4, and our two additions.
NOT_CREATED, QUEUED, CREATION_FAILED, BUILDING, BUILT = "001", "002", "003", "004", "005"
BUILD_FAILED, READY, LINK_FAILED, CANCELLED, EXPIRED = "006", "007", "008", "009", "010"
OPEN = (QUEUED, BUILDING, BUILT)
STOPPED = (BUILD_FAILED, LINK_FAILED, CANCELLED, EXPIRED)


def packages_folder() -> Path:
    return Path(settings.DATA_DIR, "downloads")


def whole_second() -> datetime:
    """Now, as replies write it, so that a filter on a time from a reply finds its task."""
    return timezone.now().replace(microsecond=0)


def in_status(*codes: str) -> models.Q:
    return models.Q(status__in=codes)


def is_withdrawn() -> models.Q:
    return Q(is_outdated=True) | Q(is_withheld=True)


def has_package() -> models.Q:
    """A package whose data is only withheld is kept, since a withdrawal can be undone."""
    return Q(ready_at__isnull=False, is_outdated=False) & ~Q(expires_at__lte=timezone.now())


class TaskManager(models.Manager["DownloadTask"]):
    def get_queryset(self) -> models.QuerySet["DownloadTask"]:
        return self.seen_by(Caller(all_layers=True))

    def seen_by(self, caller: Caller) -> models.QuerySet["DownloadTask"]:
        """Tasks with their status for this caller, who has a package only while they have its data.

        It is read from the job's and the layers', so that none of them can disagree.
        """
        origins = Origin.objects.filter(task=OuterRef("pk"))
        current = Q(dataset__revision=F("revision"), dataset__status=Dataset.Status.READY)
        offered = Layer.objects.filter(
            caller.visible, dataset=OuterRef("dataset"), published=True, downloadable=True
        )
        status = Case(
            When(expires_at__lte=timezone.now(), then=Value(EXPIRED)),
            When(is_withdrawn(), then=Value(EXPIRED)),
            When(ready_at__isnull=False, then=Value(READY)),
            When(job__status=Job.Status.QUEUED, then=Value(QUEUED)),
            When(job__status=Job.Status.RUNNING, built=True, then=Value(BUILT)),
            When(job__status=Job.Status.RUNNING, then=Value(BUILDING)),
            When(job__status=Job.Status.CANCELLED, then=Value(CANCELLED)),
            When(built=True, then=Value(LINK_FAILED)),
            default=Value(BUILD_FAILED),
        )
        tasks = super().get_queryset().select_related("job", "owner").defer("area", "job__log")
        derived = {
            "is_outdated": Exists(origins.filter(Q(dataset=None) | ~current)),
            "is_withheld": Exists(origins.filter(~Exists(offered))),
            "status": status,
            "ended_at": Coalesce("ready_at", "job__finished_at"),
        }
        return tasks.annotate(**derived)


class DownloadTask(models.Model):
    """What a caller asked for (§7.2), and the package that was made of it."""

    id = models.UUIDField(_("task ID"), primary_key=True, default=uuid.uuid4, editable=False)
    link = models.UUIDField(_("link ID"), default=uuid.uuid4, unique=True, editable=False)
    name = models.CharField(_("name"), max_length=200)
    description = models.TextField(_("description"), blank=True)
    # Empty for callers without a token, so a deleted user's tasks must not outlive them.
    owner = models.ForeignKey(
        settings.AUTH_USER_MODEL,
        models.CASCADE,
        null=True,
        blank=True,
        related_name="+",
        verbose_name=_("owner"),
    )
    key_digest = models.CharField(max_length=64, blank=True, editable=False)
    range_type = models.CharField(max_length=10, default="GeoJSON")
    # What replies repeat. `area` is the exact footprint, as WKB in CGCS2000 degrees.
    range = models.JSONField(null=True)
    area = models.BinaryField(null=True)
    job = models.OneToOneField(Job, models.SET_NULL, null=True, related_name="+", editable=False)
    created_at = models.DateTimeField(_("created"), default=timezone.now, db_index=True)
    # Table 15 lets the caller state it.
    create_date = models.DateTimeField(default=whole_second)

    built = models.BooleanField(default=False)
    package = models.CharField(max_length=200, blank=True)
    size = models.BigIntegerField(_("size"), default=0)
    sha256 = models.CharField("SHA-256", max_length=64, blank=True)
    # For each dataset in the package, the ids of the layers through which it was selected.
    sources = models.JSONField(default=list)
    # The ids of the details' layers that the caller could see even if they were not public.
    granted = models.JSONField(default=list)
    note = models.TextField(blank=True)
    ready_at = models.DateTimeField(null=True, blank=True)
    expires_at = models.DateTimeField(_("expires"), null=True, blank=True)
    # Spans of the package, each a start and an end that is not included.
    sent = models.JSONField(default=list)

    objects = TaskManager()
    status: str
    ended_at: datetime | None
    is_outdated: bool
    """Its data has been replaced, edited or deleted."""
    is_withheld: bool
    """No layer offers its data to the caller."""

    class Meta:
        verbose_name = _("download task")
        verbose_name_plural = _("download tasks")
        ordering = ("-created_at", "id")
        permissions = (("download_private_layers", _("Can download layers that are not public")),)

    def __str__(self) -> str:
        return self.name

    @property
    def path(self) -> Path:
        return storage.resolve(self.package)

    @property
    def percent(self) -> int:
        if self.ready_at:
            return 100
        return min(self.job.percent, 99) if self.job and self.status != QUEUED else 0

    @property
    def reason(self) -> str:
        """Why there is no package, for a task that has stopped."""
        if self.status not in STOPPED:
            return ""
        if self.is_outdated:
            return gettext(
                "The package is out of date: its data has been replaced, changed or deleted. "
                "Make the task again."
            )
        if self.is_withheld:
            return gettext("The package is out of date: its data is no longer offered to you.")
        if self.status == EXPIRED:
            return gettext("The package has expired. Make the task again.")
        return self.job.message if self.job else gettext("The task's job was deleted.")

    @property
    def sent_bytes(self) -> int:
        return sum(end - start for start, end in self.sent)

    def set_key(self, key: str) -> None:
        self.key_digest = self._digest(key) if key else ""

    def opens_with(self, key: str) -> bool:
        return not self.key_digest or constant_time_compare(self.key_digest, self._digest(key))

    def _digest(self, key: str) -> str:
        """Keyed with the site's secret: people choose weak keys, and every poll checks one."""
        value = key.encode(errors="replace")
        return salted_hmac(f"downloads.{self.pk}", value, algorithm="sha256").hexdigest()


class Origin(models.Model):
    """A dataset as it was when a finished package was cut from it."""

    task = models.ForeignKey(DownloadTask, models.CASCADE, related_name="origins")
    dataset = models.ForeignKey(Dataset, models.SET_NULL, null=True, related_name="+")
    revision = models.PositiveIntegerField()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return f"{self.dataset_id} ({self.revision})"


class Detail(models.Model):
    """One member of a task's downloadTaskDetails."""

    task = models.ForeignKey(DownloadTask, models.CASCADE, related_name="details")
    data_type = models.CharField(_("data type"), max_length=3, choices=DATA_TYPES.choices())
    # As the caller wrote them, for replies and for the data kind.
    members = models.JSONField(default=dict)
    # Overrides the task's.
    area = models.BinaryField(null=True)
    # For each dataset that was selected, the ids of the layers through which it was.
    sources = models.JSONField(default=list)

    class Meta:
        verbose_name = _("download detail")
        verbose_name_plural = _("download details")
        ordering = ("id",)
        default_permissions = ()

    def __str__(self) -> str:
        return DATA_TYPES.label(self.data_type)

    @property
    def footprint(self) -> BaseGeometry | None:
        """In CGCS2000 degrees; None for everything."""
        stored = self.area or self.task.area
        return shapely.from_wkb(bytes(stored)) if stored else None
