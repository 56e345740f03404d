"""A synthetic town, published through the ordinary path."""

from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from django.conf import settings
from django.utils.translation import gettext as _

from catalog import cleanup, inspection, jobs, publishing
from catalog.models import Dataset, Job, Layer, Service
from catalog.progress import Progress
from realscene_core.dictionaries import DEM, DOM, ENTITY, MESH, POINT_CLOUD
from realscene_core.errors import DataError, RealsceneError

SERVICE = "demo"
JOB = "demo"


class Part(NamedTuple):
    name: str
    data_type: str
    maker: str
    """The module with `write`, and any `OPTIONS` and `STYLE`. It is imported late, being heavy."""
    title: str
    abstract: str


# Titles are data, so they carry both languages. Buildings stand on the DEM, which comes before.
PARTS = (
    Part(
        "whDom",
        DOM,
        "imagery",
        "清川镇影像 · Imagery",
        "两期 0.8 米合成正射影像。Synthetic 0.8 m orthophotos of two dates.",
    ),
    Part(
        "whDem",
        DEM,
        "land",
        "清川河谷地形 · Terrain",
        "4 米格网的合成河谷地形。A synthetic river valley on a 4 m grid.",
    ),
    Part(
        "whEntities",
        ENTITY,
        "entities",
        "清川镇地理实体 · Entities",
        "合成的房屋、道路、水系及其关系。Synthetic buildings, roads and rivers, with relations.",
    ),
    Part(
        "whMesh",
        MESH,
        "landmarks",
        "望江楼与大桥 · Mesh",
        "合成的楼阁、古街与斜拉桥。A synthetic pagoda, old town and cable-stayed bridge.",
    ),
    Part(
        "whPoints",
        POINT_CLOUD,
        "points",
        "凌云山点云 · Point cloud",
        "合成的山林与电视塔点云。A synthetic scan of a wooded hill and its tower.",
    ),
)


def queue_once() -> None:
    """Queue the demo on a site that has never had data. Once removed, it stays away."""
    marker = Path(settings.DATA_DIR, "demo-offered")
    if not (marker.exists() or Dataset.objects.exists() or Job.objects.filter(type=JOB).exists()):
        jobs.submit(JOB, _("Build the demo"), {})
    marker.touch()


def open_job() -> Job | None:
    return Job.objects.filter(type=JOB, status__in=Job.OPEN).first()


def run(job: Job, progress: Progress) -> None:
    about = {
        "title": "清川镇 · Qingchuan demo town",
        "abstract": "由程序生成的虚构小镇。A synthetic town, made by code.",
        "keywords": "演示,合成数据,demo,synthetic",
    }
    Service.objects.get_or_create(identifier=SERVICE, defaults=about)
    failures = []
    for number, part in enumerate(PARTS):
        try:
            if not Layer.objects.filter(name=part.name).exists():
                _publish(part, progress.part(number / len(PARTS), (number + 1) / len(PARTS)))
        except RealsceneError as error:
            failures.append(f"{part.name}: {error.message}")
    if failures:
        raise DataError(" ".join(failures))


def _publish(part: Part, progress: Progress) -> None:
    progress.advance(0, part.title)
    _remove_leftovers(part)
    maker = import_module(f"{__name__}.{part.maker}")
    options = dict(getattr(maker, "OPTIONS", {}))
    dataset = Dataset.objects.create(name=part.title, data_type=part.data_type, options=options)
    dataset.upload_folder.mkdir(parents=True)
    maker.write(dataset.upload_folder)
    inspection.select(dataset, [dataset.upload_folder])
    _require(inspection.start(dataset, echo=progress.part(0.4, 0.5)))
    dataset.refresh_from_db()
    publication = publishing.Publication(
        part.name, service=SERVICE, title=part.title, abstract=part.abstract, public=True
    )
    publication.style = dict(getattr(maker, "STYLE", {}))
    _require(publishing.start(dataset, publication, echo=progress.part(0.5, 1)))


def _remove_leftovers(part: Part) -> None:
    """What an interrupted run had begun."""
    for draft in Dataset.objects.filter(name=part.title, status=Dataset.Status.DRAFT):
        for begun in draft.jobs.filter(status__in=Job.OPEN):
            jobs.cancel(begun)
        cleanup.remove(draft)


def _require(step: Job) -> None:
    if step.status != Job.Status.DONE:
        raise DataError(step.message)


def register() -> None:
    jobs.register_job_type(jobs.JobType(JOB, run))
