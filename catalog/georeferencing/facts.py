"""Complete what any data kind has found with its operation and its height datum."""

from catalog.georeferencing import confidential, heights
from catalog.kinds import Facts
from catalog.models import Dataset
from realscene_core.georeference import describing


def complete(dataset: Dataset, facts: Facts) -> None:
    facts.operations = facts.known_operations
    if unknown := facts.unshifted:
        takes_parameters = "datum_shift" in dataset.data_kind.option_fields(dataset)
        facts.warnings += [describing.unknown_shift(each, takes_parameters) for each in unknown]
    facts.warnings += confidential.warnings_about(facts)
    heights.settle(dataset, facts)
