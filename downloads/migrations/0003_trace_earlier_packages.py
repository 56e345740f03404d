from typing import Any

from django.db import migrations


def trace(apps: Any, schema_editor: Any) -> None:
    """Format 1 noted only layers. Their data is a package's if they had it when it was cut."""
    task_model, origin_model = (apps.get_model("downloads", n) for n in ("DownloadTask", "Origin"))
    layers = apps.get_model("catalog", "Layer").objects.select_related("dataset").in_bulk()
    tasks = task_model.objects.select_related("job").defer("area", "range", "job__log")
    for task in tasks:
        if task.owner_id:
            lists = task.details.values_list("sources", flat=True)
            task.granted = sorted({each for sources in lists for ids in sources for each in ids})
            task.save(update_fields=["granted"])
        began = (task.job and task.job.started_at) or task.created_at
        for ids in task.sources if task.ready_at else ():
            datasets = [layers[each].dataset for each in ids if each in layers]
            is_known = len(datasets) == len(ids) and all(d.updated_at < began for d in datasets)
            newest = max(datasets, key=lambda dataset: dataset.pk) if is_known else None
            origin_model.objects.create(
                task=task, dataset=newest, revision=newest.revision if newest else 0
            )


class Migration(migrations.Migration):
    dependencies = [("downloads", "0002_package_origins")]

    operations = [migrations.RunPython(trace, migrations.RunPython.noop)]
