"""What must follow a correction: derived geometry, indexes, relations, counts and caches."""

from collections.abc import Iterable, Mapping

from django.db.models import Max, Q, QuerySet

from catalog.models import Dataset
from entities import census, indexes, store
from entities.models import Entity, EntityClass, Relation, id_range
from entities.schema import widen


def next_id(dataset: Dataset) -> int:
    """Call it inside the transaction that stores the entity."""
    Dataset.objects.select_for_update().get(pk=dataset.pk)
    first, last = id_range(dataset.pk)
    taken = Entity.objects.filter(pk__range=(first, last)).aggregate(last=Max("pk"))["last"]
    return int(taken or first) + 1


def entity_saved(entity: Entity, former_code: str, field_types: Mapping[str, str]) -> None:
    dataset = entity.dataset
    [record] = store.by_ids([entity.pk])
    parts = store.primitives([entity.pk]).get(entity.pk, [])
    # A CityJSON parent never had primitives, and keeps the place of its children.
    if parts or record.forms:
        store.outline(record, parts)
        store.rewrite([record])
    if former_code and former_code != entity.code:
        _rename(dataset, former_code, entity.code)
    census.save_classes(dataset, {entity.class_code: EntityClass(code=entity.class_code)})
    entity_class = EntityClass.objects.get(dataset=dataset, code=entity.class_code)
    fields = dict(entity_class.fields)
    widen(fields, field_types.items())
    entity_class.fields = list(fields.items())
    entity_class.save()
    indexes.refresh(dataset.pk, entity.pk)
    recount(dataset)


def _rename(dataset: Dataset, former: str, code: str) -> None:
    for relation in relations_of(dataset, [former]):
        ends = [code if end == former else end for end in (relation.source, relation.target)]
        relation.delete()
        Relation.objects.get_or_create(
            dataset=dataset,
            source=ends[0],
            target=ends[1],
            type=relation.type,
            defaults={"name": relation.name},
        )


def relations_of(dataset: Dataset, codes: list[str]) -> QuerySet[Relation]:
    return Relation.objects.filter(Q(source__in=codes) | Q(target__in=codes), dataset=dataset)


def delete(entities: Iterable[Entity]) -> None:
    """Remove entities for good, with their primitives and relations."""
    datasets = set()
    for entity in entities:
        entity_id = entity.pk
        datasets.add(entity.dataset)
        relations_of(entity.dataset, [entity.code]).delete()
        entity.delete()
        indexes.refresh(entity.dataset_id, entity_id)
    for dataset in datasets:
        recount(dataset)


def recount(dataset: Dataset) -> None:
    """Renew the dataset's facts, and with them its tiles."""
    dataset.refresh_from_db(fields=["found"])
    dataset.touch(census.count(dataset, dataset.facts))
