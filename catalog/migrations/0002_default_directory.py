import json
from typing import Any

from django.db import migrations

from realscene_core.resources import FIXTURES


def add_groups(apps: Any, schema_editor: Any) -> None:
    nodes = apps.get_model("catalog", "DirectoryNode").objects.using(schema_editor.connection.alias)

    def add(groups: list[dict[str, Any]], parent: Any) -> None:
        for position, group in enumerate(groups):
            node = nodes.create(
                parent=parent, code=group["code"], name=group["name"], position=position
            )
            add(group.get("children", []), node)

    add(json.loads((FIXTURES / "directory.json").read_bytes()), None)


class Migration(migrations.Migration):
    dependencies = [("catalog", "0001_initial")]
    operations = [migrations.RunPython(add_groups, migrations.RunPython.noop)]
