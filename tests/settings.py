"""The site's settings, on a data directory that lasts for one test run."""

import atexit
import os
import shutil
import tempfile

_folder = tempfile.mkdtemp(prefix="realscene-test-")
_process = os.getpid()
atexit.register(lambda: os.getpid() == _process and shutil.rmtree(_folder, ignore_errors=True))
for _name in [name for name in os.environ if name.startswith("REALSCENE_")]:
    if _name not in ("REALSCENE_DATABASE_URL", "REALSCENE_REDIS_URL", "REALSCENE_SAMPLES"):
        del os.environ[_name]
os.environ["REALSCENE_DATA_DIR"] = _folder

from realscene_site.settings import *  # noqa: E402, F403
from realscene_site.settings import DATABASES, RQ_QUEUES  # noqa: E402

# A file, not memory, so that threads see the same database.
_is_sqlite = DATABASES["default"]["ENGINE"].endswith("sqlite3")
DATABASES["default"]["TEST"] = {
    "NAME": f"{_folder}/test.sqlite3" if _is_sqlite else f"test_realscene_{_process}"
}
# Jobs wait in the database until a test runs them; only a live site has a queue.
REDIS_URL = f"unix://{_folder}/no-queue"
for _queue in RQ_QUEUES.values():
    _queue["URL"] = REDIS_URL
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
CONSOLE_LANGUAGE = "en"
