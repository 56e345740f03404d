"""CatalogService (§6)."""

from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from catalog import directory
from catalog.calls import Call
from catalog.models import DirectoryNode
from catalog.registry import CATALOG, Operation, register_operation
from realscene_core.dictionaries import RESERVED_SERVICES
from realscene_core.errors import NotFound, excerpt
from realscene_core.replies import Reply, envelope


def get_capabilities(call: Call) -> Reply:
    return envelope(call.describe(CATALOG, RESERVED_SERVICES.label(CATALOG)))


def get_data(call: Call) -> Reply:
    call.refuse_bad_token()
    entries = directory.listing(call.snapshot, call.caller, call.site_url, call.url_token)
    if call.params.choice("scope", ("all", "local"), "all") == "local":
        entries = [entry for entry in entries if "node" not in entry]
    wanted = call.params.text("directoryId").lower()
    if not wanted:
        return envelope(entries)
    if wanted == "root":
        return envelope([entry for entry in entries if entry["parentId"] is None])
    node = next((entry for entry in entries if entry["id"] == wanted), None)
    if node is None:
        if DirectoryNode.objects.filter(pk=wanted, layer__published=True).exists():
            raise call.denial()
        message = _("No directory node has the directoryId %s.") % excerpt(wanted)
        raise NotFound(message, locator="directoryId")
    if node["type"] == "datalayer":
        return envelope([node])
    return envelope([entry for entry in entries if entry["parentId"] == wanted])


def register() -> None:
    metadata = gettext_lazy("Metadata of the catalog service")
    register_operation(Operation(CATALOG, "GetCapabilities", get_capabilities, metadata))
    listing, in_headers = gettext_lazy("Read the directory"), ("directoryId", "scope")
    register_operation(Operation(CATALOG, "GetData", get_data, listing, in_headers=in_headers))
