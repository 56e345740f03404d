import secrets

from django.db import models, transaction
from django.dispatch import Signal

catalog_changed = Signal()


class CatalogState(models.Model):
    """One row that changes with anything a process keeps in its snapshot."""

    version = models.BigIntegerField(default=0)

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return str(self.version)

    @classmethod
    def current(cls) -> int:
        return cls.objects.filter(pk=1).values_list("version", flat=True).first() or 0

    @classmethod
    def bump(cls) -> None:
        # Random, so that a rollback or a restore cannot bring an old number back with new content.
        version = secrets.randbits(62)
        if not cls.objects.filter(pk=1).update(version=version):
            cls.objects.update_or_create(pk=1, defaults={"version": version})
        catalog_changed.send(cls)
        transaction.on_commit(lambda: catalog_changed.send(cls))
