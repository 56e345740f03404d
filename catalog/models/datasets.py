import uuid
from pathlib import Path
from typing import Any

from django.conf import settings
from django.db import models
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from catalog import kinds, storage
from catalog.models.state import CatalogState
from catalog.sources import Source
from catalog.survey import ledger
from realscene_core.crs import Bounds
from realscene_core.dictionaries import DATA_TYPES
from realscene_core.errors import Conflict, NotFound, excerpt


class Dataset(models.Model):
    """Source files and what was prepared from them. New data for a layer is a new dataset."""

    class Status(models.TextChoices):
        DRAFT = "draft", _("Not published yet")
        READY = "ready", _("Ready")
        RETIRED = "retired", _("Being removed")

    key = models.UUIDField(default=uuid.uuid4, unique=True, editable=False)
    name = models.CharField(_("name"), max_length=200)
    status = models.CharField(_("status"), max_length=10, choices=Status, default=Status.DRAFT)
    kind = models.CharField(max_length=40, blank=True)
    data_type = models.CharField(
        _("data type"), max_length=3, choices=DATA_TYPES.choices(), blank=True
    )
    paths = models.JSONField(_("source files"), default=list)
    options = models.JSONField(_("options"), default=dict, blank=True)
    found = models.JSONField(default=dict, blank=True)
    products = models.JSONField(default=dict, blank=True)
    revision = models.PositiveIntegerField(_("revision"), default=1)
    # Its data was changed after publishing, so its source files no longer say all.
    is_edited = models.BooleanField(default=False, editable=False)
    replaces = models.ForeignKey(
        "self", models.SET_NULL, null=True, blank=True, related_name="+", editable=False
    )
    created_by = models.ForeignKey(
        settings.AUTH_USER_MODEL,
        models.SET_NULL,
        null=True,
        blank=True,
        related_name="+",
        verbose_name=_("created by"),
    )
    created_at = models.DateTimeField(_("created"), auto_now_add=True)
    updated_at = models.DateTimeField(_("updated"), auto_now=True)

    # A dataset that is only looked at is never saved, and has these in place of its own.
    trial_source: Source | None = None
    trial_folder: Path | None = None
    _source: tuple[object, Source] | None = None
    # On the object that a publishing job builds, whose new facts are no edit.
    is_building = False
    # On the object that a correction builds: the dataset whose files it reads anew.
    corrects: "Dataset | None" = None

    class Meta:
        verbose_name = _("dataset")
        verbose_name_plural = _("datasets")
        ordering = ("-id",)

    def __str__(self) -> str:
        return self.name

    @property
    def data_kind(self) -> "kinds.DataKind":
        return kinds.data_kind(self.kind)

    @property
    def facts(self) -> "kinds.Facts":
        return kinds.Facts.from_json(self.found)

    @property
    def warnings(self) -> list[str]:
        """Those of reading it, and of building its service types."""
        built = (each for product in self.products.values() for each in product.get("warnings", ()))
        return [*self.found.get("warnings", ()), *built]

    @property
    def data_type_label(self) -> str:
        return DATA_TYPES.label(self.data_type or self.facts.data_type)

    @property
    def details(self) -> dict[str, Any]:
        """What the data kind noted for its own use."""
        details: dict[str, Any] = self.found.get("details", {})
        return details

    @property
    def extent(self) -> Bounds | None:
        """In CGCS2000 degrees; None for data with no place on the earth."""
        extent = self.found.get("extent")
        return Bounds.read(*extent) if extent else None

    @property
    def source(self) -> Source:
        """Its own files only, once it has been surveyed."""
        if self.trial_source:
            return self.trial_source
        state = list(self.paths), ledger.version(self.source_folder)
        if self._source is None or self._source[0] != state or not state[1]:
            account = ledger.load(self.source_folder)
            self._source = state, Source(self.selection.paths, account.files if account else None)
        return self._source[1]

    @property
    def selection(self) -> Source:
        """All that was selected."""
        return Source([storage.resolve(path) for path in self.paths])

    @property
    def source_folder(self) -> Path:
        """Uploaded and unpacked files."""
        return self.trial_folder or Path(settings.DATA_DIR, "sources", self.key.hex)

    @property
    def upload_folder(self) -> Path:
        return self.source_folder / "upload"

    @property
    def folder(self) -> Path:
        """Derived files."""
        return Path(settings.DATA_DIR, "datasets", self.key.hex)

    @property
    def folders(self) -> tuple[Path, Path]:
        return self.source_folder, self.folder

    def product_folder(self, service_type: str) -> Path:
        """Where an offering's `build` wrote."""
        return self.folder / "products" / str(self.products[service_type]["folder"])

    def lock(self) -> None:
        """Hold up others who lock this dataset, until the caller's transaction ends."""
        list(Dataset.objects.select_for_update().filter(pk=self.pk).values("pk"))

    def require_idle(self) -> None:
        """A job that was cancelled counts until it has stopped."""
        if self.jobs.filter(finished_at=None).exists():
            raise Conflict(gettext("Another job is working on this dataset. Wait for it to end."))

    def report(self, name: str) -> Path:
        """One of the files that `facts.reports` names."""
        if name not in self.facts.reports or not (self.folder / name).is_file():
            raise NotFound(_("The dataset has no report %s.") % excerpt(name))
        return self.folder / name

    def touch(self, facts: "kinds.Facts | None" = None) -> None:
        """Note a change to the prepared data, which renews every cache key and ETag."""
        changes: dict[str, Any] = {"found": facts.to_json()} if facts else {}
        if facts and not self.is_building:
            changes["is_edited"] = self.is_edited = True
        Dataset.objects.filter(pk=self.pk).update(revision=models.F("revision") + 1, **changes)
        self.refresh_from_db(fields=["revision", "found"])
        CatalogState.bump()
