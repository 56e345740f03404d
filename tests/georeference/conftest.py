from tests.downloads.conftest import downloads  # noqa: F401
