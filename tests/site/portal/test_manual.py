"""Every `curl` example in the README files and docs/, against the demo."""

import re
import shlex
import subprocess

import pytest

from tests.support.needs import ROOT, program

_BLOCK = re.compile(r"^ *```sh\n(.*?)^ *```", re.DOTALL | re.MULTILINE)


def examples():
    for page in sorted([*ROOT.glob("README*.md"), *ROOT.glob("docs/*.md")]):
        text = page.read_text()
        for block in _BLOCK.finditer(text):
            if re.search(r"\bcurl ", block[1]):
                line = text.count("\n", 0, block.start()) + 1
                yield pytest.param(block[1], id=f"{page.name}:{line}")


@pytest.fixture(scope="module")
def token(demo):
    return demo.run("token", "create", "admin", "--manage").stdout.strip()


@pytest.mark.parametrize("example", list(examples()))
def test_example(demo, token, example, tmp_path):
    """A failure inside a pipe or `$(…)` would not stop the shell, so `curl` notes it in a file."""
    failures = tmp_path / "curl-failures"
    script = f"""
        curl() {{ {program("curl")} --fail -sS "$@" || echo "$*" >> {failures}; }}
        realscene() {{ {shlex.join(demo.command())} "$@"; }}
        {example.replace("http://127.0.0.1:8090", demo.url)}"""
    assert set(re.findall(r"https?://[^/\s'\"]+", script)) <= {demo.url}, "only the demo is asked"
    done = subprocess.run(
        ["sh", "-ec", script],
        cwd=tmp_path,
        env=demo.environment | {"TOKEN": token},
        capture_output=True,
        timeout=300,
    )
    output = (done.stdout[-1000:] + done.stderr[-1000:]).decode(errors="replace")
    assert done.returncode == 0, output
    assert not failures.exists(), failures.read_text() + output
