"""nginx serving a folder, as the ceiling for stored files."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bench.harness import Bench, serving
from tests.support.live import free_port
from tests.support.needs import program

_CONFIGURATION = """
{user}
daemon off;
worker_processes 1;
pid nginx.pid;
events {{ worker_connections 1024; }}
http {{
    access_log off;
    sendfile on;
    tcp_nopush on;
    keepalive_requests 1000000;
    open_file_cache max=1000;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    uwsgi_temp_path uwsgi;
    scgi_temp_path scgi;
    server {{
        listen 127.0.0.1:{port};
        root "{root}";
        location = /ready {{ return 200; }}
    }}
}}
"""


@contextmanager
def nginx(bench: Bench, root: Path) -> Iterator[str]:
    """One worker, with sendfile and no access log; yields the URL of `root`."""
    port = free_port()
    # Started by root, its worker would otherwise be a user who may not read the data.
    user = "user root;" if os.geteuid() == 0 else ""
    with bench.scratch() as folder:
        configuration = folder / "nginx.conf"
        configuration.write_text(_CONFIGURATION.format(user=user, port=port, root=root.resolve()))
        command = [program("nginx"), "-p", folder, "-e", "stderr", "-c", configuration.resolve()]
        with serving(command, f"http://127.0.0.1:{port}/ready"):
            yield f"http://127.0.0.1:{port}"
