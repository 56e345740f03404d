import subprocess
import sys

from tests.support.needs import ROOT

_EACH_FIRST = """
import importlib, os, pathlib, sys
from realscene_site.cli import set_up
set_up()
for package in "realscene_site downloads terrain tiles entities catalog realscene_core".split():
    for path in pathlib.Path(package).rglob("[a-z]*.py"):
        name = ".".join(path.with_suffix("").parts)
        if name not in sys.modules:
            if not os.fork():
                importlib.import_module(name)
                os._exit(0)
            print(name, os.wait()[1], flush=True)
"""


def test_any_module_can_be_the_first_that_a_script_imports(site):
    command = [sys.executable, "-c", _EACH_FIRST]
    done = subprocess.run(command, env=site.environment, cwd=ROOT, capture_output=True, text=True)
    statuses = dict(line.split() for line in done.stdout.splitlines())
    assert "catalog.api.access" in statuses and set(statuses.values()) == {"0"}, done.stderr
