import pytest
from django.core.management.base import CommandError

from catalog.models import Dataset, Layer


@pytest.fixture
def refused(publish):
    def run(reason, *arguments):
        with pytest.raises(CommandError, match=reason):
            publish(*arguments)
        assert not Layer.objects.exists()
        assert not Dataset.objects.exists()

    return run
