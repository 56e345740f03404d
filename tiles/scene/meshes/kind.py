"""Meshes (OSGB, OBJ and glTF) as a data kind, and as 3D Tiles."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from django import forms
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from catalog import inspection, options
from catalog.georeferencing import heights
from catalog.georeferencing.fields import height_fields, position_fields
from catalog.kinds import DataKind, Extraction, Facts, Fields, Selection
from catalog.measures import FILES, Measures, noted_count
from catalog.models import Dataset
from catalog.progress import Progress
from catalog.sources import Source
from catalog.survey.claims import Claim, Pool
from realscene_core.crs import CGCS2000, public_crs, unbound
from realscene_core.dictionaries import MESH
from realscene_core.errors import DataError
from realscene_core.georeference.heights import ELLIPSOID, Heights
from tiles.scene.entity_index import EntityIndexWriter
from tiles.scene.kind import Scene
from tiles.scene.meshes import claiming, reading
from tiles.scene.meshes.formats import model_files
from tiles.scene.meshes.placement import parse_origin
from tiles.scene.offerings import BuiltTileset, extract_built

if TYPE_CHECKING:
    from tiles.scene.meshes.building import Model, Outline


class OriginField(forms.CharField):
    def validate(self, value: str) -> None:
        try:
            if value:
                parse_origin(value)
        except DataError as error:
            raise forms.ValidationError(error.message) from None


def _option_fields() -> Fields:
    return {
        **position_fields(),
        **height_fields(),
        "origin": OriginField(
            label=gettext_lazy("Model origin"),
            required=False,
            help_text=gettext_lazy(
                "Where the model's zero lies, if no metadata.xml says so: x,y,z in the coordinate "
                "system, or longitude,latitude,height."
            ),
        ),
        "up_axis": forms.ChoiceField(
            label=gettext_lazy("Up axis"),
            required=False,
            choices=[("", gettext_lazy("Y for glTF, else Z")), ("z", "Z"), ("y", "Y")],
        ),
        "scale": forms.FloatField(
            label=gettext_lazy("Scale factor"),
            required=False,
            min_value=1e-6,
            max_value=1e6,
            help_text=gettext_lazy("0.001 for a model in millimetres."),
        ),
        "heading": forms.FloatField(
            label=gettext_lazy("Rotation"),
            required=False,
            help_text=gettext_lazy("Degrees to turn the model clockwise about its zero."),
        ),
        "height_offset": forms.FloatField(
            label=gettext_lazy("Height offset"),
            required=False,
            min_value=-10_000,
            max_value=10_000,
            help_text=gettext_lazy("Metres to lift the model by, if it floats or sinks."),
        ),
        "transparency": forms.ChoiceField(
            label=gettext_lazy("Transparency"),
            required=False,
            choices=[
                ("", gettext_lazy("As stated, unless that hides a whole material")),
                (reading.STATED, gettext_lazy("Exactly as stated")),
                (reading.BY_TR, gettext_lazy("By the MTL's Tr rather than its d")),
                (reading.INVERTED, gettext_lazy("The MTL's Tr means opacity")),
                (reading.OPAQUE, gettext_lazy("Everything opaque")),
            ],
        ),
        "texture_white": forms.FloatField(
            label=gettext_lazy("Value of white"),
            required=False,
            min_value=1e-6,
            help_text=gettext_lazy(
                "For textures of more than 8 bits that come out too dark or light."
            ),
        ),
        "colour_white": forms.FloatField(
            label=gettext_lazy("Value of white in an OBJ's colours"),
            required=False,
            min_value=1e-6,
            help_text=gettext_lazy("Mostly 1 or 255. For vertex colours, and for a Kd above 1."),
        ),
        "colour_maps": forms.ChoiceField(
            label=gettext_lazy("Ambient and glowing maps"),
            required=False,
            choices=[
                ("", gettext_lazy("Draw them unless the material has its own colour")),
                (reading.ANY_MAP, gettext_lazy("Draw them where there is no other map")),
                (reading.DIFFUSE_MAP, gettext_lazy("Never draw them")),
            ],
        ),
    }


def _model(dataset: Dataset, datum: Heights | None = None) -> "Model":
    # The readers and the simplifier stay out of every web process.
    from tiles.scene.meshes.building import Model

    fields = _option_fields()
    stated = {name: value for name, value in dataset.options.items() if name in fields}
    return Model(dataset.source, options.clean(fields, stated), datum)


def _facts(model: "Model", outline: "Outline", size_label: str) -> Facts:
    facts = Facts(model.format, MESH, extent=outline.extent)
    facts.summary = [
        (_("Files"), str(len(model.files))),
        (size_label, " × ".join(f"{side:.1f}" for side in outline.size) + " m"),
    ]
    facts.warnings = model.warnings()
    model.locator.complete(facts)
    if (placement := outline.placement).is_geocentric:
        facts.crs, facts.height_datum = unbound(placement.crs), ELLIPSOID
    elif placement.is_placed:
        facts.crs = public_crs(placement.georeference or CGCS2000) if placement.crs else CGCS2000
    else:
        facts.warnings.append(
            _(
                "The model has no place on the earth, so maps cannot show it. Select the "
                "folder that holds its metadata.xml, or give its origin "
                "(--option origin=longitude,latitude,height on the command line)."
            )
        )
    return facts


class Mesh(DataKind):
    key = "mesh"
    formats = "OSGB, OBJ, glTF/GLB"
    data_types = (MESH,)
    priority = 30

    def recognise(self, source: Source, data_type: str) -> bool:
        return bool(model_files(source)[1])

    def claim(self, pool: Pool) -> Iterable[Claim]:
        return claiming.claims(pool)

    def option_fields(self, dataset: Dataset) -> Fields:
        return _option_fields()

    def inspect(self, dataset: Dataset) -> Facts:
        model = _model(dataset)
        return _facts(model, model.preview(), _("Size of the part read"))

    def prepare(self, dataset: Dataset, progress: Progress) -> Facts:
        return self.inspect(dataset)

    def measures(self, dataset: Dataset) -> Measures:
        return Measures(noted_count(dataset), FILES, is_extent_partial=not dataset.products)

    def check_selection(self, dataset: Dataset, selection: Selection) -> bool:
        selection.params.choice("format", ("3dtiles",), None)
        return True

    def extract(
        self, dataset: Dataset, selection: Selection, folder: Path, progress: Progress
    ) -> Extraction:
        extraction = extract_built(dataset, selection, folder, progress)
        is_converted = heights.of(dataset).geoid is not None
        extraction.info |= heights.named(
            ELLIPSOID if is_converted else heights.served_datum(dataset)
        )
        return extraction


class MeshTiles(BuiltTileset):
    kind = Mesh.key

    def option_fields(self, dataset: Dataset) -> Fields:
        return _option_fields() | {"class_id": Scene().option_fields(dataset)["class_id"]}

    def write(
        self, dataset: Dataset, folder: Path, entities: EntityIndexWriter, progress: Progress
    ) -> dict[str, Any]:
        if dataset.status == Dataset.Status.READY:
            inspection.renew(dataset, Progress())
            inspection.record(dataset, dataset.data_kind.inspect(dataset))
        model = _model(dataset, heights.of(dataset))
        # Only now are the whole extent and every missing file known.
        inspection.record(dataset, _facts(model, model.build(folder, progress), _("Size")))
        dataset.touch(dataset.facts)
        return {"class_id": dataset.options.get("class_id", "")}
