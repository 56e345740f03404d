import json

import pytest


class Shown:
    def __init__(self, document):
        self.datasets = {each["name"]: each for each in document["datasets"]}
        self.unused = {each["file"]: each["reason"] for each in document["unused"]}
        self.listed = [file for each in document["datasets"] for file in each["files"]]
        self.listed += [each["file"] for each in document["unused"]]
        assert len(self.datasets) == len(document["datasets"])

    @property
    def groups(self):
        """The datasets' data types and files, whatever they are named."""
        return sorted((each["dataType"], *each["files"]) for each in self.datasets.values())


@pytest.fixture
def inspect(command):
    return lambda *arguments: Shown(json.loads(command("inspect", *arguments, "--json")))


@pytest.fixture
def top(tmp_path):
    return tmp_path / "成果"
