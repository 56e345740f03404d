"""The forms by which an entity and its primitives are corrected."""

import json
import secrets
from typing import Any

import shapely
from django import forms
from django.core.files.uploadedfile import UploadedFile
from django.utils import timezone
from django.utils.text import get_valid_filename
from django.utils.translation import gettext_lazy as _

from catalog import storage
from entities import schema
from entities.admin.base import DataForm
from entities.importing import values
from entities.importing.tables import column_names
from entities.models import Primitive
from entities.schema import PRIMITIVE_TYPE, Schema
from realscene_core import seam
from realscene_core.crs import CGCS2000
from realscene_core.errors import excerpt
from realscene_core.files import replacing
from realscene_core.geometry import without_empty_parts


class ReadableJson(forms.JSONField):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(required=False, widget=forms.Textarea({"rows": 8, "cols": 80}), **kwargs)

    def to_python(self, value: Any) -> Any:
        return super().to_python(value and value.strip())

    def prepare_value(self, value: Any) -> Any:
        if isinstance(value, forms.fields.InvalidJSONInput):
            return value
        return "" if value is None else json.dumps(value, ensure_ascii=False, indent=2)


class EntityForm(DataForm):
    attributes = ReadableJson(label=_("Attributes"), help_text=_('As JSON: {"高度": 12.5}'))
    attached = ReadableJson(
        label=_("Attached properties"), help_text=_('As JSON: [{"管理单位名称": "管理单位"}]')
    )

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.field_types: dict[str, str] = {}

    def clean_attached(self) -> list[dict[str, Any]] | None:
        attached = values.storable(self.cleaned_data["attached"]) or []
        if not isinstance(attached, list) or not all(isinstance(each, dict) for each in attached):
            raise forms.ValidationError(_("A list of objects is expected."))
        return attached or None

    def clean_attributes(self) -> dict[str, Any]:
        given = values.storable(self.cleaned_data["attributes"]) or {}
        if not isinstance(given, dict):
            raise forms.ValidationError(_("An object of names and values is expected."))
        known = Schema(self.dataset).fields if self.dataset else {}
        return {
            name: self._typed(name, value, known.get(name, ""))
            for name, value in given.items()
            if value is not None
        }

    def _typed(self, name: str, value: Any, field_type: str) -> Any:
        """A value must suit its field, or filters on the field would change their meaning."""
        if column_names([name]) != [name] or name.lower() in map(str.lower, schema.STANDARD_FIELDS):
            raise forms.ValidationError(_("%s cannot be the name of an attribute.") % excerpt(name))
        own = values.type_of([value])
        if field_type in (schema.TEXT, schema.BINARY):
            own = field_type
        elif field_type in schema.TIMES and isinstance(value, str):
            try:
                own, value = field_type, values.stored_time(value, field_type)
            except ValueError:
                own = schema.TEXT
        elif field_type in schema.NUMBERS and own == schema.INTEGER and abs(value) < 2**15:
            own = field_type
        if field_type and own != field_type and schema.wider(field_type, own) == schema.TEXT:
            message = _("%(name)s holds values of the type %(type)s.")
            raise forms.ValidationError(
                message % {"name": name, "type": schema.standard_type(field_type)}
            )
        self.field_types[name] = own
        return value

    def clean(self) -> dict[str, Any]:
        born, ended = self.cleaned_data.get("born_at"), self.cleaned_data.get("ended_at")
        if born and ended and ended < born:
            self.add_error("ended_at", _("An entity cannot end before it begins."))
        return super().clean()


class PrimitiveForm(forms.ModelForm):
    type = forms.RegexField(
        rf"^{PRIMITIVE_TYPE.pattern}$",
        label=_("Primitive type"),
        help_text=_("P, L, A or V, with or without the number of a subtype: A1."),
    )
    wkt = forms.CharField(
        label=_("Geometry as WKT"),
        help_text=_("Longitude and latitude in CGCS2000."),
        widget=forms.Textarea({"rows": 4, "cols": 80}),
        required=False,
    )
    tiles_url = forms.RegexField(r"^(https?://|/)", label=_("Link to 3D tiles"), required=False)
    upload = forms.FileField(label=_("Attach a raw file"), required=False)
    detach = forms.BooleanField(label=_("Remove the raw file"), required=False)

    class Meta:
        model = Primitive
        fields = ("type", "wkt", "captured_at", "tiles_url", "upload", "detach")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.instance.geometry:
            shape = shapely.from_wkb(bytes(self.instance.geometry))
            self.initial["wkt"] = shapely.to_wkt(shape, rounding_precision=-1)
        # A volume's footprint follows from its solid.
        self.fields["wkt"].disabled = bool(self.instance.solid)

    def clean_wkt(self) -> Any:
        if not (text := self.cleaned_data["wkt"]):
            return None
        try:
            [shape] = without_empty_parts(shapely.from_wkt([text]))
        except (shapely.errors.ShapelyError, NotImplementedError) as error:
            raise forms.ValidationError(_("the geometry is malformed: %s") % error) from None
        if (
            not shape.is_valid
            or shape.has_m
            or shape.geom_type in ("GeometryCollection", "LinearRing")
        ):
            reason = shape.geom_type if shape.is_valid else shapely.is_valid_reason(shape)
            raise forms.ValidationError(_("the geometry is malformed: %s") % reason)
        if not shapely.box(-360, -90, 360, 90).covers(shape):
            raise forms.ValidationError(_("The coordinates lie outside the coordinate system."))
        return seam.cut(shape)

    def clean(self) -> dict[str, Any]:
        cleaned = self.cleaned_data
        if self.errors:
            return cleaned
        letter, shape = cleaned["type"][0], cleaned["wkt"]
        if self.instance.solid or cleaned["tiles_url"]:
            fits = letter == "V"
        else:
            fits = shape is not None and letter == "PLA"[shapely.get_dimensions(shape)]
        if not fits:
            message = _("P needs points, L lines, A polygons, and V a solid or a link to 3D tiles.")
            self.add_error("type", message)
        return cleaned

    def save(self, commit: bool = True) -> Any:
        primitive, cleaned = self.instance, self.cleaned_data
        if "wkt" in self.changed_data:
            primitive.geometry, primitive.source_crs = shapely.to_wkb(cleaned["wkt"]), CGCS2000
        primitive.loaded_at = primitive.loaded_at or timezone.now()
        if cleaned["upload"]:
            primitive.raw_file = _keep(cleaned["upload"], primitive)
        elif cleaned["detach"]:
            primitive.raw_file = ""
        return super().save(commit)


def _keep(upload: UploadedFile, primitive: Primitive) -> str:
    name = get_valid_filename(f"_{upload.name}")[1:][-60:].lstrip(".") or "file"
    path = primitive.entity.dataset.folder / "raw" / secrets.token_hex(6) / name
    with replacing(path) as temporary, temporary.open("wb") as stream:
        stream.writelines(upload.chunks())
    return storage.reference(path)
