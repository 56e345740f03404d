from typing import Any

import numpy as np
import shapely
from django.db import migrations

from realscene_core.geometry import without_empty_parts

_BATCH = 20_000


def drop(apps: Any, schema_editor: Any) -> None:
    """Format 1 kept empty rings and points inside a geometry. They cover nothing."""
    for name in ("Entity", "Primitive"):
        rows = apps.get_model("entities", name).objects.exclude(geometry=None).order_by("pk")
        last = -1
        while batch := list(rows.filter(pk__gt=last).values_list("pk", "geometry")[:_BATCH]):
            shapes = shapely.from_wkb(np.array([bytes(wkb) for _pk, wkb in batch], dtype=object))
            for (pk, _wkb), old, new in zip(
                batch, shapes, without_empty_parts(shapes), strict=True
            ):
                if new is not old:
                    rows.filter(pk=pk).update(geometry=shapely.to_wkb(new))
            last = batch[-1][0]


class Migration(migrations.Migration):
    dependencies = [("entities", "0001_initial")]

    operations = [migrations.RunPython(drop, migrations.RunPython.noop)]
