"""Publishing (§9.3): the one path that the admin, the command line and the API all take."""

import copy
import secrets
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict, dataclass, field
from typing import Any

from django.core.exceptions import ValidationError
from django.db import IntegrityError, transaction
from django.db.models import Model
from django.utils.translation import gettext as _

from catalog import cleanup, directory, editing, inspection, jobs, kinds, options
from catalog.changes import comparison, fingerprints, history
from catalog.changes.comparison import Comparison, Outline
from catalog.georeferencing import heights
from catalog.job_progress import Cancelled
from catalog.jobs import JobType, register_job_type
from catalog.kinds import Offering
from catalog.models import AuditEntry, Change, Dataset, DirectoryNode, Job, Layer, Service
from catalog.progress import Progress
from realscene_core import files
from realscene_core.errors import DataError, InvalidParameter, excerpt
from realscene_core.params import not_one_of

PUBLISH = "publish"
DEFAULT_SERVICE = "default"


@dataclass
class Publication:
    """What to publish a dataset as. With `replace`, what is left empty stays as it was."""

    name: str
    service_types: list[str] = field(default_factory=list)
    service: str = ""
    title: str = ""
    abstract: str = ""
    provider: str = ""
    contact: str = ""
    directory_id: str = ""
    public: bool | None = None
    downloadable: bool | None = None
    options: dict[str, Any] = field(default_factory=dict)
    style: dict[str, Any] = field(default_factory=dict)
    replace: bool = False
    """Layers of this name get the new data. For their own dataset, its products are built anew."""


def start(
    dataset: Dataset, publication: Publication, user: Any = None, echo: Progress | None = None
) -> Job:
    """Check a publication of an inspected dataset, and make its job. `echo` runs it at once."""
    if not dataset.found or dataset.status == Dataset.Status.RETIRED:
        raise DataError(_("The dataset has not been inspected successfully."))
    if user is not None:
        fields = options.option_fields(dataset, kinds.offerings_for(dataset))
        publication.options = options.confined(dataset, fields, publication.options)
    check(dataset, publication)
    title = _("Publish %s") % publication.name
    return jobs.submit(PUBLISH, title, asdict(publication), user=user, dataset=dataset, echo=echo)


def check_names(publication: Publication) -> None:
    """The checks that need no data, so that a mistake shows before any long work."""
    _check_field(Layer, "name", publication.name, "name")
    _check_field(Layer, "title", publication.title, "title")
    _check_field(Service, "identifier", publication.service or DEFAULT_SERVICE, "service")
    _check_field(Service, "provider", publication.provider, "provider")
    _check_field(Service, "contact", publication.contact, "contact")
    group = publication.directory_id
    if group and not DirectoryNode.objects.filter(pk=group, layer=None).exists():
        raise InvalidParameter("directory_id", _("there is no group %s.") % excerpt(group))


def _check_field(model: type[Model], name: str, value: str, parameter: str) -> None:
    try:
        model._meta.get_field(name).clean(value, None)  # type: ignore[union-attr]
    except ValidationError as error:
        raise InvalidParameter(parameter, " ".join(error.messages)) from None


def check(dataset: Dataset, publication: Publication) -> list[Offering]:
    """Raise a 400 for what is wrong, settle the service types, and clean options and style."""
    check_names(publication)
    existing = set(
        Layer.objects.filter(name=publication.name).values_list("service_type", flat=True)
    )
    offerings = _choose_offerings(dataset, publication, existing)
    publication.service_types = [offering.service_type for offering in offerings]
    if not publication.replace and existing.intersection(publication.service_types):
        reason = _("a layer %s exists. Choose another name, or replace its data (--replace).")
        raise InvalidParameter("name", reason % excerpt(publication.name))
    if dataset.status == Dataset.Status.DRAFT:
        fields, given = options.option_fields(dataset, offerings), dataset.options
    else:
        fields, given = options.building_fields(dataset, offerings), {}
    given = given | publication.options
    # A blank stays as None, which clears the stored option.
    publication.options = dict.fromkeys(given) | options.clean(fields, given)
    publication.style = options.clean(options.style_fields(dataset, offerings), publication.style)
    return offerings


def _choose_offerings(
    dataset: Dataset, publication: Publication, existing: set[str]
) -> list[Offering]:
    fitting = {offering.service_type: offering for offering in kinds.offerings_for(dataset)}
    wanted = [code.strip().upper() for code in publication.service_types]
    for code in wanted:
        if code not in fitting:
            raise not_one_of("service_types", code, fitting)
    if not wanted and publication.replace:
        wanted = [code for code in fitting if code in existing]
    if not wanted:
        wanted = [code for code, offering in fitting.items() if offering.is_default(dataset)]
    if not wanted:
        raise DataError(_("No service type fits this data."))
    return [offering for code, offering in fitting.items() if code in wanted]


def run(job: Job, progress: Progress) -> dict[str, Any]:
    dataset, publication = job.dataset, Publication(**job.params)
    if dataset is None or dataset.status == Dataset.Status.RETIRED:
        raise DataError(_("The dataset has been removed."))
    if not dataset.found:
        raise DataError(_("The dataset has not been inspected successfully."))
    if job.result.get("layers"):
        # An earlier run published the layers, and was killed before it could say so.
        return dict(job.result)
    return publish(job, dataset, publication, progress)


def publish(
    job: Job,
    dataset: Dataset,
    publication: Publication,
    progress: Progress,
    corrected: Dataset | None = None,
) -> dict[str, Any]:
    """Do a job's publishing. `corrected` is the served dataset that this one reads anew."""
    with _writing(dataset):
        return _publish(_Work(job, dataset, publication, corrected), progress)


@dataclass
class _Work:
    job: Job
    dataset: Dataset
    publication: Publication
    corrected: Dataset | None
    offerings: list[Offering] = field(default_factory=list)
    is_built: bool = False
    found: dict[str, Any] = field(default_factory=dict)
    """The dataset's facts before the work, since building may store others."""
    mismatches: dict[str, str] = field(default_factory=dict)
    """Those that no longer show once the data is prepared or merged."""

    @property
    def served(self) -> Dataset | None:
        name, codes = self.publication.name, self.publication.service_types
        return history.served(name, codes) if self.publication.replace else None


def _writing(dataset: Dataset, wait: bool = True) -> AbstractContextManager[None]:
    """A run that was cancelled or given up on may still be writing to the dataset's folder."""
    return files.locked(dataset.source_folder / ".lock", wait=wait)


def _publish(work: _Work, progress: Progress) -> dict[str, Any]:
    dataset, publication = work.dataset, work.publication
    work.offerings = offerings = check(dataset, publication)
    work.found, dataset.is_building = copy.deepcopy(dataset.found), True
    is_new = dataset.status == Dataset.Status.DRAFT
    dataset.options = options.without_blanks(dataset.options | publication.options)
    builders = [
        offering
        for offering in offerings
        if type(offering).build is not Offering.build
        and (publication.replace or offering.service_type not in dataset.products)
    ]
    steps, work.is_built = is_new + len(builders) or 1, bool(builders)
    if is_new:
        if (served := work.served) and dataset.data_kind.merges(dataset):
            work.mismatches = comparison.preview(served, dataset).mismatches
        elif served and not work.corrected:
            work.mismatches = comparison.lost_options(served, dataset)
        _prepare(dataset, publication, progress.part(0, 1 / steps))
    for number, offering in enumerate(builders, is_new):
        _build(dataset, offering, progress.part(number / steps, (number + 1) / steps))
    is_3d = any(offering.service_type in heights.DRAWN_IN_3D for offering in offerings)
    clash = heights.clash(dataset, name=publication.name) if is_3d else ""
    for warning in filter(None, [*dataset.warnings, clash]):
        progress.log(_("Warning: %s") % warning)
    if publication.replace:
        for old in Dataset.objects.filter(layers__name=publication.name).distinct():
            fingerprints.catch_up(old, None if work.corrected else dataset, progress.part(1, 1))
    progress.advance(1, _("Publishing"))
    try:
        result = _switch(work)
    except IntegrityError:
        raise DataError(_("Another job published this layer name meanwhile.")) from None
    # The layers have switched, so it is too late to cancel.
    with suppress(Cancelled):
        if "comparison" in result:
            for row in Comparison.from_json(result["comparison"]).rows():
                progress.log(str(row))
        for warning in result.get("warnings", ()):
            progress.log(_("Warning: %s") % warning)
    return result


def _prepare(dataset: Dataset, publication: Publication, progress: Progress) -> None:
    _clear(dataset)
    dataset.replaces = _replaced(publication)
    dataset.folder.mkdir(parents=True)
    progress.log(_("Preparing %s") % dataset.name)
    sources = fingerprints.of_sources(dataset, progress.part(0, 0))
    inspection.record(dataset, dataset.data_kind.prepare(dataset, progress))
    fingerprints.record(dataset, sources, progress.part(1, 1))
    dataset.data_type = dataset.facts.data_type


def _replaced(publication: Publication) -> Dataset | None:
    served = Layer.objects.filter(name=publication.name, service_type__in=publication.service_types)
    previous = served.first() if publication.replace else None
    return previous.dataset if previous else None


def _build(dataset: Dataset, offering: Offering, progress: Progress) -> None:
    name = f"{offering.service_type}-{secrets.token_hex(4)}"
    (dataset.folder / "products").mkdir(exist_ok=True)
    progress.log(_("Building for %s") % offering.service_type)
    product = offering.build(dataset, dataset.folder / "products" / name, progress)
    dataset.products[offering.service_type] = {**(product or {}), "folder": name}


@transaction.atomic
def _switch(work: _Work) -> dict[str, Any]:
    """Readers see the old data until this commits, and the new from then on."""
    job, dataset, publication = work.job, work.dataset, work.publication
    present = history.lock(publication.name, dataset.pk)
    mine = Job.objects.filter(pk=job.pk, attempts=job.attempts, status=Job.Status.RUNNING)
    if not mine.exists():
        raise Cancelled
    served = work.served
    for each in (served, *(layer.dataset for layer in present)):
        if each and each == dataset:
            each.found = work.found
    old, before = served and Outline.of(served), list(map(history.state_of, present))
    _store(work)
    earlier = [
        layer
        for layer in present
        if layer.dataset != dataset and work.corrected in (None, layer.dataset)
    ]
    layers = [_save_layer(dataset, publication, offering) for offering in work.offerings]
    result: dict[str, Any] = {"layers": [layer.pk for layer in layers]}
    if old:
        compared = comparison.compare(old, Outline.of(dataset))
        compared.mismatches |= work.mismatches
        result["comparison"] = compared.to_json()
        rest = _settle_rest(job, dataset, publication, earlier)
        if served != dataset and (standing := heights.left_standing(publication.name)):
            rest.append(standing)
        if warnings := [*compared.warnings, *rest, *_uncorrected(work)]:
            result["warnings"] = warnings
        action = Change.Action.REBUILD if served == dataset else Change.Action.REPLACE
        action = Change.Action.CORRECT if work.corrected else action
        history.record(action, publication.name, before, compared, job.user)
    for left in {layer.dataset for layer in earlier}:
        if not left.layers.exists():
            cleanup.retire(left)
    verb = "correct" if work.corrected else "replace" if publication.replace else "publish"
    AuditEntry.record(f"layer.{verb}", publication.name, job.user, types=publication.service_types)
    if not mine.update(result=result):
        raise Cancelled
    return result


def _store(work: _Work) -> None:
    dataset, written = work.dataset, ["options", "products", "updated_at"]
    if Dataset.objects.filter(pk=dataset.pk, status=Dataset.Status.RETIRED).exists():
        raise DataError(_("The dataset has been removed."))
    if dataset.status == Dataset.Status.DRAFT:
        _check_merged_is_current(dataset, work.publication)
        _check_corrected_is_current(work)
        dataset.status = Dataset.Status.READY
        dataset.save(update_fields=[*written, "status", "data_type", "found", "replaces"])
    else:
        dataset.save(update_fields=written)
        if work.is_built:
            dataset.touch()


def _check_corrected_is_current(work: _Work) -> None:
    if corrected := work.corrected:
        codes = work.publication.service_types
        same = Layer.objects.filter(name=work.publication.name, service_type__in=codes)
        if same.filter(dataset=corrected, dataset__revision=corrected.revision).count() < len(
            codes
        ):
            raise changed_while_correcting()


def changed_while_correcting() -> DataError:
    return DataError(_("The layer changed while it was being corrected. Correct it again."))


def _uncorrected(work: _Work) -> list[str]:
    others = Layer.objects.filter(dataset=work.corrected).exclude(name=work.publication.name)
    message = _("%s has the same dataset, and is not corrected. Correct it too.")
    return [message % name for name in sorted({layer.name for layer in others})]


def _settle_rest(
    job: Job, dataset: Dataset, publication: Publication, earlier: list[Layer]
) -> list[str]:
    """Withdraw what would go on serving replaced data only because the new does not fit it.

    Data of which the user replaces just some service types stays. Either is told.
    """
    fitting = {offering.service_type for offering in kinds.offerings_for(dataset)}
    rest = [each for each in earlier if each.service_type not in publication.service_types]
    replaced = {each.dataset_id for each in earlier if each not in rest}
    rest = [each for each in rest if each.published]
    replaced -= {each.dataset_id for each in rest if each.service_type in fitting}
    warnings = []
    for layer in rest:
        if layer.dataset_id in replaced:
            layer.published = False
            editing.save_layer(layer, job.user)
            warnings.append(_("%s is withdrawn, since the new data does not fit it.") % layer)
        else:
            message = _("%s still serves the earlier data. Withdraw it if it should not.")
            warnings.append(message % layer)
    return warnings


def _check_merged_is_current(dataset: Dataset, publication: Publication) -> None:
    merged = dataset.replaces
    if merged and dataset.data_kind.merges(dataset):
        merged.lock()
        served = _replaced(publication)
        if served is None or (served.pk, served.revision) != (merged.pk, merged.revision):
            message = _("The layer changed while its data was being merged. Run the job again.")
            raise DataError(message)


def _new_layer(publication: Publication, service_type: str) -> Layer:
    """A further service type for replaced layers is no more open than the least open of them."""
    layer = Layer(name=publication.name, service_type=service_type)
    if others := list(Layer.objects.filter(name=layer.name) if publication.replace else ()):
        for name in ("service", "title", "abstract"):
            setattr(layer, name, getattr(others[0], name))
        for name in ("published", "public", "downloadable"):
            setattr(layer, name, all(getattr(other, name) for other in others))
    return layer


def _save_layer(dataset: Dataset, publication: Publication, offering: Offering) -> Layer:
    same = Layer.objects.filter(name=publication.name, service_type=offering.service_type)
    layer = same.select_for_update().first() if publication.replace else None
    is_new = layer is None
    layer = layer or _new_layer(publication, offering.service_type)
    if is_new or publication.service or publication.provider or publication.contact:
        identifier = layer.service.identifier if layer.service_id else DEFAULT_SERVICE
        layer.service = _save_service(publication.service or identifier, publication)
    kept = layer.style if not is_new and layer.dataset.kind == dataset.kind else {}
    layer.dataset = dataset
    layer.style = options.still_valid(offering.style_fields(dataset), kept | publication.style)
    for name in ("title", "abstract", "public", "downloadable"):
        if (value := getattr(publication, name)) not in (None, ""):
            setattr(layer, name, value)
    layer.save()
    if is_new:
        beside = DirectoryNode.objects.filter(
            layer__name=layer.name, layer__dataset=dataset
        ).first()
        group = beside.parent if beside else directory.default_group(dataset.data_type)
        parent_id = publication.directory_id or (group.pk if group else None)
        DirectoryNode.objects.create(parent_id=parent_id, name=layer.label, layer=layer)
    elif publication.directory_id:
        for node in layer.nodes.all()[:1]:
            node.parent_id = publication.directory_id
            node.save()
    return layer


def _save_service(identifier: str, publication: Publication) -> Service:
    stated = options.without_blanks(
        {"provider": publication.provider, "contact": publication.contact}
    )
    return Service.objects.update_or_create(identifier=identifier, defaults=stated)[0]


def _clear(dataset: Dataset) -> None:
    dataset.data_kind.discard(dataset)
    files.remove(dataset.folder)


def _clear_if_unpublished(job: Job) -> None:
    if dataset := job.dataset:
        drafts = Dataset.objects.filter(pk=dataset.pk, status=Dataset.Status.DRAFT)
        with suppress(BlockingIOError), _writing(dataset, wait=False):
            if dataset.kind and drafts.exists():
                _clear(dataset)


def register() -> None:
    register_job_type(JobType(inspection.INSPECT, inspection.run, jobs.QUICK, exclusive=True))
    register_job_type(JobType(PUBLISH, run, on_end=_clear_if_unpublished, exclusive=True))
