from typing import Any

import django.db.models.deletion
from django.db import migrations, models

import entities.models


def add_extensions(apps: Any, schema_editor: Any) -> None:
    if schema_editor.connection.vendor == "postgresql":
        for name in ("postgis", "pg_trgm"):
            schema_editor.execute(f"CREATE EXTENSION IF NOT EXISTS {name}")


def compare_codes_as_bytes(apps: Any, schema_editor: Any) -> None:
    """Long codes that begin alike are slow to index under a language's rules."""
    if schema_editor.connection.vendor == "postgresql":
        for table, columns in (
            ("entity", ("code", "class_code")),
            ("relation", ("source", "target")),
        ):
            changes = (f'ALTER {column} TYPE varchar(200) COLLATE "C"' for column in columns)
            schema_editor.execute(f"ALTER TABLE entities_{table} {', '.join(changes)}")


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("catalog", "0003_remote_nodes_and_management_tokens"),
    ]

    operations = [
        migrations.RunPython(add_extensions, migrations.RunPython.noop),
        migrations.CreateModel(
            name="Entity",
            fields=[
                (
                    "id",
                    entities.models.RowIdField(editable=False, primary_key=True, serialize=False),
                ),
                ("code", models.CharField(max_length=200, verbose_name="identity code")),
                ("class_code", models.CharField(max_length=200, verbose_name="class code")),
                ("name", models.CharField(blank=True, verbose_name="entity name")),
                ("alias", models.CharField(blank=True, verbose_name="alias")),
                ("address", models.CharField(blank=True, verbose_name="street address")),
                ("location_code", models.CharField(blank=True, verbose_name="location code")),
                (
                    "born_at",
                    models.DateTimeField(blank=True, null=True, verbose_name="came into being"),
                ),
                (
                    "ended_at",
                    models.DateTimeField(blank=True, null=True, verbose_name="ceased to exist"),
                ),
                ("loaded_at", models.DateTimeField(verbose_name="loaded")),
                ("updated_at", models.DateTimeField(verbose_name="updated")),
                (
                    "status",
                    models.CharField(
                        choices=[("add", "新增"), ("update", "修改"), ("delete", "消亡")],
                        default="add",
                        max_length=10,
                        verbose_name="update status",
                    ),
                ),
                (
                    "forms",
                    models.CharField(
                        blank=True, editable=False, max_length=4, verbose_name="primitive types"
                    ),
                ),
                ("west", models.FloatField(editable=False, null=True)),
                ("south", models.FloatField(editable=False, null=True)),
                ("east", models.FloatField(editable=False, null=True)),
                ("north", models.FloatField(editable=False, null=True)),
                (
                    "attributes",
                    models.JSONField(
                        blank=True,
                        default=dict,
                        encoder=entities.models.UnescapedJson,
                        verbose_name="attributes",
                    ),
                ),
                (
                    "attached",
                    models.JSONField(
                        blank=True,
                        encoder=entities.models.UnescapedJson,
                        null=True,
                        verbose_name="attached properties",
                    ),
                ),
                ("geometry", models.BinaryField(null=True)),
                (
                    "dataset",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="+",
                        to="catalog.dataset",
                        verbose_name="dataset",
                    ),
                ),
            ],
            options={
                "verbose_name": "geo-entity",
                "verbose_name_plural": "geo-entities",
            },
        ),
        migrations.CreateModel(
            name="EntityClass",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("code", models.CharField(max_length=200, verbose_name="class code")),
                ("name", models.CharField(blank=True, verbose_name="class name")),
                (
                    "parent_code",
                    models.CharField(blank=True, max_length=200, verbose_name="parent class code"),
                ),
                (
                    "fields",
                    models.JSONField(
                        blank=True,
                        default=list,
                        encoder=entities.models.UnescapedJson,
                        verbose_name="fields",
                    ),
                ),
                (
                    "dataset",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="+",
                        to="catalog.dataset",
                        verbose_name="dataset",
                    ),
                ),
            ],
            options={
                "verbose_name": "entity class",
                "verbose_name_plural": "entity classes",
                "ordering": ("dataset_id", "code"),
            },
        ),
        migrations.CreateModel(
            name="Primitive",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("type", models.CharField(max_length=10, verbose_name="primitive type")),
                (
                    "captured_at",
                    models.DateTimeField(blank=True, null=True, verbose_name="captured"),
                ),
                ("loaded_at", models.DateTimeField(verbose_name="loaded")),
                (
                    "source_crs",
                    models.CharField(blank=True, verbose_name="source coordinate system"),
                ),
                ("tiles_url", models.CharField(blank=True, verbose_name="link to 3D tiles")),
                ("raw_file", models.CharField(blank=True, verbose_name="raw file")),
                (
                    "attributes",
                    models.JSONField(blank=True, encoder=entities.models.UnescapedJson, null=True),
                ),
                ("geometry", models.BinaryField(null=True)),
                (
                    "solid",
                    models.JSONField(blank=True, encoder=entities.models.UnescapedJson, null=True),
                ),
                (
                    "entity",
                    models.ForeignKey(
                        db_constraint=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="primitives",
                        to="entities.entity",
                    ),
                ),
            ],
            options={
                "verbose_name": "primitive",
                "verbose_name_plural": "primitives",
            },
        ),
        migrations.CreateModel(
            name="Relation",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("source", models.CharField(max_length=200, verbose_name="from entity")),
                ("target", models.CharField(max_length=200, verbose_name="to entity")),
                ("type", models.CharField(max_length=10, verbose_name="relation type")),
                (
                    "name",
                    models.CharField(
                        blank=True,
                        help_text="Only for a type beyond r110.",
                        verbose_name="relation name",
                    ),
                ),
                (
                    "dataset",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="+",
                        to="catalog.dataset",
                        verbose_name="dataset",
                    ),
                ),
            ],
            options={
                "verbose_name": "entity relation",
                "verbose_name_plural": "entity relations",
            },
        ),
        migrations.AddConstraint(
            model_name="entity",
            constraint=models.UniqueConstraint(
                fields=("dataset", "code"), name="one_identity_code"
            ),
        ),
        migrations.AddConstraint(
            model_name="entityclass",
            constraint=models.UniqueConstraint(fields=("dataset", "code"), name="one_class_code"),
        ),
        migrations.AddIndex(
            model_name="entity",
            index=models.Index(fields=["dataset", "class_code", "id"], name="entity_class"),
        ),
        migrations.AddIndex(
            model_name="relation",
            index=models.Index(fields=["dataset", "target"], name="relation_target"),
        ),
        migrations.AddConstraint(
            model_name="relation",
            constraint=models.UniqueConstraint(
                fields=("dataset", "source", "target", "type"), name="one_relation"
            ),
        ),
        migrations.RunPython(compare_codes_as_bytes, migrations.RunPython.noop),
    ]
