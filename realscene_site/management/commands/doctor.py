from typing import Any

from django.core.management.base import CommandError
from django.utils.translation import gettext as _

from catalog import console
from realscene_site import doctor


class Command(console.Command):
    help = "Check the database, the queue, PROJ, the disk and the optional tools."
    migrates = False

    def handle(self, **args: Any) -> None:
        verdicts = [self._report(check) for check in doctor.CHECKS]
        if "FAIL" in verdicts:
            raise CommandError(_("Checks failed: %d.") % verdicts.count("FAIL"))

    def _report(self, check: doctor.Check) -> str:
        try:
            verdict, text = "ok", check.run()
        except doctor.Lack as lack:
            verdict, text = "warn", str(lack)
        # Whatever a library raises here is the finding.
        except Exception as fault:
            verdict, text = "FAIL", " ".join(str(fault).split())
        self.stdout.write(f"{verdict:5}{check.label}: {text}")
        return verdict
