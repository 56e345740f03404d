"""Copy other nodes' directories into ours (§9.4).

Only what a node publishes itself is copied, never what it has copied, so nodes cannot loop.
"""

import math
from datetime import timedelta
from hashlib import blake2b
from typing import Any
from urllib.parse import urlencode, urlsplit

from django.utils import timezone
from django.utils.translation import gettext as _

from catalog import directory, snapshot
from catalog.access import Caller
from catalog.addresses import SERVICES_PATH
from catalog.chores import register_chore
from catalog.directory import Entry
from catalog.models import CatalogState, RemoteNode
from catalog.registry import CATALOG
from realscene_core.errors import DataError
from realscene_core.fetching import Refused, fetch, is_web_url
from realscene_core.text import gunzip, load_json, storable
from realscene_core.times import format_time

FETCH_SECONDS = 15
MAX_BYTES = 32 << 20
MAX_ENTRIES = 50_000
_MAX_TEXT = 4000
_TEXTS = ("code", "name", "createDate", "desc")
_LAYER_TEXTS = ("serviceType", "srs", "layer", "dataType")


def refresh(node: RemoteNode) -> None:
    """Fetch a node's directory. On failure `node.error` says why.

    The last directory then stays, unless the node no longer lets us have it.
    """
    before = node.entries, bool(node.error)
    node.tried_at = timezone.now()
    try:
        node.entries, node.error, node.fetched_at = _read(node), "", node.tried_at
    except DataError as error:
        node.error = _without_token(node, error.message)
        node.entries = [] if isinstance(error, Refused) else node.entries
    # Who is shown the entries goes by the token, which may have changed meanwhile.
    RemoteNode.objects.filter(pk=node.pk, url=node.url, token=node.token).update(
        entries=node.entries, error=node.error, tried_at=node.tried_at, fetched_at=node.fetched_at
    )
    if before != (node.entries, bool(node.error)):
        CatalogState.bump()


def refresh_due() -> None:
    for node in RemoteNode.objects.defer("entries"):
        now = timezone.now()
        if node.tried_at and now < node.tried_at + timedelta(minutes=node.interval_minutes):
            continue
        # Of several web nodes, the one that moves the time fetches.
        if RemoteNode.objects.filter(pk=node.pk, tried_at=node.tried_at).update(tried_at=now):
            refresh(node)


def _read(node: RemoteNode) -> list[Entry]:
    parts = urlsplit(node.url)
    path = parts.path if parts.path.strip("/") else SERVICES_PATH + CATALOG
    url = parts._replace(path=path, query=urlencode({"request": "GetData", "scope": "local"}))
    # In headers, since a token in the query would come back inside every address.
    headers = {"token": node.token, "Authorization": f"Bearer {node.token}"} if node.token else {}
    body = gunzip(fetch(url.geturl(), headers, FETCH_SECONDS, MAX_BYTES), MAX_BYTES)
    document = load_json(body, _("The node's answer"))
    listed = document.get("data") if isinstance(document, dict) else None
    if not isinstance(listed, list) or document.get("success") is False:
        raise DataError(_("The node's answer is not a directory. Check the address and the token."))
    if len(listed) > MAX_ENTRIES:
        raise DataError(_("The node lists more than %d entries.") % MAX_ENTRIES)
    theirs = [{k.lower(): v for k, v in each.items()} for each in listed if isinstance(each, dict)]
    own = {str(each["id"]): each for each in theirs if "id" in each and "node" not in each}
    return [_copy(node, each, own) for each in own.values()]


def _copy(node: RemoteNode, theirs: dict[str, Any], listed: dict[str, Any]) -> Entry:
    """Only table 10's members, rightly typed: the node is trusted no more than any user."""

    def text(name: str) -> str:
        value = theirs.get(name.lower())
        plain = str(value) if isinstance(value, str | int | float) else ""
        return _without_token(node, storable(plain))[:_MAX_TEXT]

    parent = listed.get(text("parentId"))
    in_group = parent and parent is not theirs and not _is_layer(parent)
    entry: Entry = {
        "id": _local_id(node, text("id")),
        "type": "datalayer" if _is_layer(theirs) else "group",
        "parentId": _local_id(node, text("parentId") if in_group else None),
        "status": int(text("status") != "0"),
        **{name: text(name) for name in _TEXTS},
    }
    if _is_layer(theirs):
        address = text("serviceAddress")
        entry |= {name: text(name) for name in _LAYER_TEXTS}
        entry["serviceAddress"] = address if is_web_url(address) else ""
        entry["boundingBox"] = _box(theirs.get("boundingbox"))
    return entry


def _is_layer(theirs: dict[str, Any]) -> bool:
    return str(theirs.get("type")).lower() == "datalayer"


def _box(value: Any) -> list[float] | None:
    try:
        edges = value.strip("[]").split(",") if isinstance(value, str) else value
        box = [float(edge) for edge in edges]
    except (TypeError, ValueError, OverflowError):
        return None
    return box if len(box) == 4 and all(map(math.isfinite, box)) else None


def _without_token(node: RemoteNode, text: str) -> str:
    return text.replace(node.token, "") if node.token else text


def _local_id(node: RemoteNode, their_id: str | None) -> str:
    """None stands for the group that holds the node's whole directory."""
    return blake2b(f"{node.pk}/{their_id!r}".encode(), digest_size=16).hexdigest()


def _entries_of(node: RemoteNode) -> list[Entry]:
    top = {
        "id": _local_id(node, None),
        "code": "",
        "type": "group",
        "name": node.name,
        "parentId": node.parent_id,
        "createDate": format_time(node.created_at),
        "status": 1,
        "desc": "",
    }
    origin = {"node": node.name, "stale": bool(node.error)}
    return [entry | origin for entry in (top, *node.entries)]


def _listing(current: snapshot.Snapshot, caller: Caller) -> list[Entry]:
    nodes = current.memo(
        "remote nodes",
        lambda: [(n.public or not n.token, _entries_of(n)) for n in RemoteNode.objects.all()],
    )
    return [entry for public, entries in nodes if public or caller.all_layers for entry in entries]


def register() -> None:
    snapshot.watch(RemoteNode)
    directory.extensions.append(_listing)
    register_chore(refresh_due, 2)
