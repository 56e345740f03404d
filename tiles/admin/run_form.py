"""The form that orders a seeding or an export."""

from typing import Any

from django import forms
from django.utils.translation import gettext_lazy as _

from catalog.models import Layer
from catalog.options import without_blanks
from realscene_core.errors import RealsceneError
from realscene_core.params import Params
from tiles.models import TileRun
from tiles.seeding import export, jobs
from tiles.seeding.plan import Plan
from tiles.sources import PictureSource, TileSource


class RunForm(forms.Form):
    """Its fields are named as the members of an order are."""

    zoom = forms.CharField(label=_("Levels"), required=False)
    area = forms.CharField(
        label=_("Area"),
        required=False,
        widget=forms.Textarea({"rows": 2, "cols": 60}),
        help_text=_("West,south,east,north in degrees, or GeoJSON. Empty for the whole layer."),
    )

    plan: Plan

    def __init__(self, layer: Layer, action: str, data: Any) -> None:
        super().__init__(data)
        self.layer, self.action = layer, action
        source: TileSource = layer.source
        is_seeding = action == TileRun.Action.SEED
        grids = [grid for grid in source.grids() if is_seeding or export.fits(grid)]
        formats = [name for name in source.formats if name in (*export.FORMATS, "terrain")]
        self._choose("tileMatrixSet", _("Grid"), [(grid.name, grid.name) for grid in grids])
        self._choose("format", _("Format"), [(name, name) for name in formats])
        if isinstance(source, PictureSource):
            self._choose("style", _("Style"), list(source.styles()))
            for dimension in source.dimensions(Params()):
                if dimension.name == "time":
                    dates = [(date, date) for date in dimension.values]
                    self._choose("time", dimension.title, [("", _("Newest on top")), *dates])
        if is_seeding:
            self.fields["workers"] = forms.IntegerField(
                label=_("Workers"),
                required=False,
                initial=jobs.DEFAULT_WORKERS,
                min_value=1,
                max_value=jobs.MAX_WORKERS,
                help_text=_("How many may work on it at once, if so many are running."),
            )
        levels = source.levels(grids[0] if grids else source.default_grid)
        self.fields["zoom"].initial = f"{levels[0]}-{levels[-1]}"
        self.fields["area"].widget.attrs["placeholder"] = ",".join(
            f"{edge:.5f}" for edge in source.extent.written
        )

    def _choose(self, name: str, label: Any, choices: list[Any]) -> None:
        self.fields[name] = forms.ChoiceField(label=label, choices=choices, required=False)

    @property
    def order(self) -> dict[str, Any]:
        return without_blanks(self.cleaned_data | {"workers": None})

    def clean(self) -> None:
        try:
            if not self.errors:
                self.plan = jobs.checked_plan(self.layer, self.action, self.order)
        except RealsceneError as error:
            self.add_error(error.locator if error.locator in self.fields else None, error.message)
