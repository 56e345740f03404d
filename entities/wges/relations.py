"""GetRelationData (tables 55 and 60)."""

from collections import Counter
from typing import Any

from catalog.calls import Call
from entities import store
from entities.database import db
from entities.database.sql import all_of, sql
from entities.offerings import WGES
from entities.query import criteria, graph, matching
from entities.query.graph import Edge, Graph, Step
from entities.query.matching import Match
from entities.schema import relation_type
from entities.wges.polymorphic import no_entity, required_codes
from entities.wges.scope import Scope
from realscene_core.dictionaries import RELATION_TYPES
from realscene_core.params import Params, not_one_of
from realscene_core.replies import Reply, envelope

MAX_ORIGINS, MAX_DEPTH = 1000, 100


def get_relation_data(call: Call) -> Reply:
    """`layer` says where the entities are; their relations may lead to any visible layer."""
    params, home, scope = call.params, Scope.requested(call), Scope(call.layers(WGES))
    codes, types = required_codes(params, MAX_ORIGINS), _read_types(params)
    direction = params.integer("reverseType", graph.BOTH, low=graph.BOTH, high=graph.REVERSE)
    depth = params.integer("depth", 2, low=1, high=MAX_DEPTH)
    schemas, deadline = list(scope.schemas.values()), matching.query_deadline()
    found = matching.matches(schemas, criteria.read_shared(params), deadline)
    network = Graph(schemas, params.text("relationField"), deadline)
    origins = network.starts(home.layers, codes)
    if not origins:
        raise no_entity(codes)
    steps = _passing(network.walk(origins, types, direction, depth), found)
    data = {
        "entityID": ",".join(dict.fromkeys(origin.code for origin in origins)),
        "relationSum": len(steps),
        "relationSumAll": len(steps),
        "relationCount": _counts(steps),
        "relationList": [_listed(step, scope) for step in steps],
    }
    return envelope(data, sum=len(steps))


def _read_types(params: Params) -> list[str]:
    types = []
    for text in criteria.listed(params, "relationType"):
        types.append(
            text.lower() if text.lower() == graph.SAME_VALUE.lower() else relation_type(text)
        )
        if not types[-1]:
            raise not_one_of("relationType", text, [*RELATION_TYPES.codes, "r111…"])
    return types


def _passing(steps: list[Step], found: list[Match]) -> list[Step]:
    """Filters choose among the entities reached; they do not bar the way to others."""
    passing = set()
    for match in found:
        ids = {
            step.edge.to.id for step in steps if step.edge.to.dataset_id == match.schema.dataset.pk
        }
        if ids and match.tests:
            query = "SELECT e.id FROM entities_entity e WHERE {}"
            rows = db.rows(sql(query, all_of([store.with_ids(ids), *match.tests])), match.deadline)
            ids = {row[0] for row in rows}
        passing |= ids
    return [step for step in steps if step.edge.to.id in passing]


def _relation_name(edge: Edge) -> str:
    return edge.name or RELATION_TYPES.names.get(edge.type, "")


def _counts(steps: list[Step]) -> list[dict[str, Any]]:
    keys = ("relationType", "relationName", "classID", "reverseType", "relationSum")
    edges = (step.edge for step in steps)
    counts = Counter((e.type, _relation_name(e), e.to.class_code, e.direction) for e in edges)
    return [
        {"relationCountInfo": dict(zip(keys, (*group, count), strict=True))}
        for group, count in sorted(counts.items())
    ]


def _listed(step: Step, scope: Scope) -> dict[str, Any]:
    node = step.edge.to
    return {
        "relationType": step.edge.type,
        "relationName": _relation_name(step.edge),
        "reverseType": step.edge.direction,
        "depth": step.depth,
        "originID": step.origin.code,
        "fromID": step.previous.code,
        "layer": scope.layers[node.dataset_id].name,
        "entityInfo": {
            "entityID": node.code,
            "classID": node.class_code,
            "className": scope.schemas[node.dataset_id].class_name(node.class_code),
            "entityName": node.name,
        },
    }
