"""The forms of steps 2 and 3 for a selection that holds several datasets."""

import copy
from collections.abc import Iterator
from typing import Any

from django import forms
from django.utils.html import escape
from django.utils.translation import gettext_lazy as _

from catalog import publishing
from catalog.admin.metadata_form import Fieldsets, MetadataForm
from catalog.georeferencing import heights
from catalog.georeferencing.fields import HeightDatumField
from catalog.kinds import offerings_for
from catalog.models import Dataset, Layer
from catalog.models.layers import validate_layer_name
from catalog.publishing import Publication
from catalog.survey.plans import Plan, Proposal
from realscene_core.georeference.heights import ELLIPSOID

# Django refuses a form of more than 1,000 fields.
MOST_LISTED = 400


def listed(plan: Plan) -> list[Proposal]:
    """Those that are left come first, so that a very long list is worked off in turns."""
    return sorted(plan.datasets, key=lambda each: each.is_handed_on)[:MOST_LISTED]


def chosen(plan: Plan) -> list[Proposal]:
    return [each for each in listed(plan) if each.ticked and each.found and not each.is_handed_on]


class DatasetsForm(forms.Form):
    """A tick and a name for each dataset."""

    def __init__(self, data: Any, *, plan: Plan, is_final: bool) -> None:
        """Unless `is_final`, the user only goes to correct one, and nothing need be right yet."""
        super().__init__(data)
        self.plan, self.is_final = plan, is_final
        for each in listed(plan):
            self.fields[f"tick_{each.id}"] = forms.BooleanField(
                label=each.name,
                required=False,
                initial=bool(each.ticked and each.found),
                disabled=each.is_handed_on or not each.found,
            )
            self.fields[f"name_{each.id}"] = forms.CharField(
                required=False,
                max_length=200,
                initial=each.name,
                disabled=each.is_handed_on,
                widget=forms.TextInput({"aria-label": _("Layer name")}),
            )

    def rows(self) -> Iterator[tuple[Proposal, forms.BoundField, forms.BoundField]]:
        for each in listed(self.plan):
            yield each, self[f"tick_{each.id}"], self[f"name_{each.id}"]

    def clean(self) -> None:
        seen: set[str] = set()
        for each in listed(self.plan):
            if each.found:
                each.ticked = self.cleaned_data[f"tick_{each.id}"]
            name = self.cleaned_data.get(f"name_{each.id}", each.name)
            each.name = name or each.name
            if self.is_final and each.ticked and each.found:
                try:
                    _check_name(name, seen)
                except forms.ValidationError as error:
                    self.add_error(f"name_{each.id}", error)
                seen.add(name)
        if self.is_final and not seen:
            raise forms.ValidationError(_("Tick at least one dataset."))


def _check_name(name: str, seen: set[str]) -> None:
    if not name:
        raise forms.ValidationError(_("Give the layer a name."))
    validate_layer_name(name)
    if name in seen:
        raise forms.ValidationError(_("Another ticked dataset has this name."))
    if Layer.objects.filter(name=name).exists():
        raise forms.ValidationError(_("A layer of this name exists. Choose another."))


def _lacks_datum(proposal: Proposal) -> bool:
    """Data in China that has heights, and for which the user has chosen nothing yet."""
    dataset = Dataset(kind=proposal.kind, found=proposal.found, options=proposal.options)
    is_open = "height_datum" not in proposal.options and heights.has_heights(dataset)
    is_drawn = any(each.service_type in heights.DRAWN_IN_3D for each in offerings_for(dataset))
    return is_open and is_drawn and heights.suggested(proposal.facts) not in ("", ELLIPSOID)


_COMMON = ("abstract", "group", "service", "provider", "contact", "public", "downloadable")


class CommonMetadataForm(forms.Form):
    """What all the ticked datasets get."""

    name = forms.CharField(
        label=_("Directory group"),
        max_length=200,
        widget=forms.TextInput({"class": "vTextField"}),
        help_text=_("The layers are listed in the directory under this name."),
    )

    def __init__(self, data: Any, *, plan: Plan) -> None:
        initial = {"name": plan.name, "service": publishing.DEFAULT_SERVICE, "downloadable": True}
        super().__init__(data, initial=initial)
        self.fields |= {name: copy.deepcopy(MetadataForm.base_fields[name]) for name in _COMMON}
        self.fields["group"].label = _("Under the node")
        self.undecided = [each for each in chosen(plan) if _lacks_datum(each)]
        if self.undecided:
            names = ", ".join(each.name for each in self.undecided)
            self.fields["height_datum"] = field = HeightDatumField()
            field.help_text = escape(f"{field.help_text} {_('It applies to: %s.') % names}")
            self.initial["height_datum"] = heights.suggested(self.undecided[0].facts)

    services = staticmethod(MetadataForm.services)

    def fieldsets(self) -> Fieldsets:
        return [
            (_("Layers"), {"fields": ["name", "group", "abstract"]}),
            *([(_("Heights"), {"fields": ["height_datum"]})] if self.undecided else []),
            (_("Service"), {"fields": ["service", "provider", "contact"]}),
            (_("Access"), {"fields": ["public", "downloadable"]}),
        ]

    def settle_heights(self) -> None:
        for each in self.undecided if self.cleaned_data.get("height_datum") else ():
            each.options["height_datum"] = self.cleaned_data["height_datum"]

    def publication(self) -> Publication:
        values = dict(self.cleaned_data)
        group, _datum = values.pop("group"), values.pop("height_datum", None)
        return Publication(**values, directory_id=group.pk if group else "")
