from typing import Any

import django.db.models.deletion
import django.utils.timezone
from django.db import migrations, models


def mark_edited(apps: Any, schema_editor: Any) -> None:
    """Revisions count edits and rebuilds alike, so a rebuilt dataset is taken as edited too."""
    datasets = apps.get_model("catalog", "Dataset").objects
    datasets.filter(kind__in=("entities", "imagery"), revision__gt=1).update(is_edited=True)


class Migration(migrations.Migration):
    dependencies = [
        ("catalog", "0003_remote_nodes_and_management_tokens"),
    ]

    operations = [
        migrations.CreateModel(
            name="Change",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "time",
                    models.DateTimeField(default=django.utils.timezone.now, verbose_name="time"),
                ),
                ("actor", models.CharField(blank=True, max_length=150, verbose_name="user")),
                (
                    "action",
                    models.CharField(
                        choices=[
                            ("replace", "Replacement"),
                            ("rebuild", "Rebuild"),
                            ("correct", "Correction"),
                            ("rollback", "Rollback"),
                        ],
                        max_length=10,
                        verbose_name="action",
                    ),
                ),
                ("old", models.JSONField()),
                ("new", models.JSONField()),
            ],
            options={
                "ordering": ("-id",),
                "default_permissions": (),
            },
        ),
        migrations.AddField(
            model_name="dataset",
            name="is_edited",
            field=models.BooleanField(default=False, editable=False),
        ),
        migrations.CreateModel(
            name="LayerState",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("kept_until", models.DateTimeField(db_index=True, null=True)),
                ("style", models.JSONField(default=dict)),
                ("access", models.JSONField(default=dict)),
                ("build", models.JSONField(default=dict)),
                ("was_switched", models.BooleanField(default=False)),
                (
                    "change",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="states",
                        to="catalog.change",
                    ),
                ),
                (
                    "dataset",
                    models.ForeignKey(
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="+",
                        to="catalog.dataset",
                    ),
                ),
                (
                    "layer",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="states",
                        to="catalog.layer",
                    ),
                ),
            ],
            options={
                "verbose_name": "history entry",
                "verbose_name_plural": "history entries",
                "default_permissions": (),
            },
        ),
        migrations.RunPython(mark_edited, migrations.RunPython.noop),
    ]
