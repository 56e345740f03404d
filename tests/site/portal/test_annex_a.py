"""Each request of the standard's Annex A, with the mandatory fields of its table.

Requests are as printed, but for placeholders, the names of layers, and typos in their JSON.
"""

import re
from datetime import datetime

import mapbox_vector_tile
import pytest
import requests
from lxml import etree

from tests.support.live import wait_for
from tests.support.needs import sample
from tests.support.rasters import pixels
from tests.tiles.scene import made

HILL = "MA1001NE104J2525034XXXXXXXXXXXXXXXX1101000001"
HOUSE = "MA1001NE104J2525034XXXXXXXXXXXXXXXX2301010001"
KEY = "646dad71-cd34-7658-2b04-11f874de8f75"
RING = [
    [114.2081, 30.3443, 0],
    [114.2081, 30.6207, 0],
    [114.5135, 30.6207, 0],
    [114.5135, 30.3443, 0],
]
WUHAN = {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [[*RING, RING[0]]]}}
NUMBER = (int, float)


def fields(kind, names):
    return dict.fromkeys(names.split(), kind)


def enveloped(data):
    return {"code": int, "message": str, "success": bool, "data": data}


def capabilities(more=""):
    return enveloped(
        {
            "serviceIdentification": fields(
                str, f"serviceIdentifier serviceDesc providerUnit {more}"
            ),
            "operationsMetadata": [fields(str, "operationName operationUrl operationDesc")],
        }
    )


TASK = {
    "downloadTask": {
        # B.4's codes have leading zeros, so the status is text, as in the examples.
        **fields(str, "downloadTaskId downloadTaskStatus downloadTaskName downloadTaskDesc"),
        **fields(datetime, "downloadTaskCreateDate downloadTaskEndTime"),
        **{"downloadTaskRange": dict, "downloadTaskDetails": (dict, list)},
        **{"downloadTaskUrl": str, "totalDataSize": int},
    }
}
PRIMITIVE = {"entityID": str, "dateTime": datetime, "primitiveGeometry": dict}
TABLES = {
    7: capabilities(),
    10: enveloped([{**fields(str, "id type name"), "createDate": datetime, "status": int}]),
    13: capabilities(),
    16: enveloped({"downloadTaskId": str}),
    19: enveloped(TASK),
    24: enveloped([TASK]),
    27: capabilities("serviceType serviceVersion"),
    30: {
        **fields(dict, "viewBounds viewer"),
        **fields(str, "distanceUnit tileversion coordUnit scale"),
        "minVisibleTextSize": NUMBER,
    },
    33: {
        **{"asset": dict, "properties": dict, "geometricError": NUMBER},
        "root": {"boundingVolume": dict, "refine": str, "content": dict, "transform": list},
    },
    34: {
        **fields(str, "asset crs dataType lodType pyramidSplitType"),
        **fields(dict, "extensions geoBounds heightRange position wDescript"),
        **{"version": NUMBER, "rootTiles": list},
    },
    35: {
        **fields(str, "asset version dataName guid compressType spatialReference treeType lodType"),
        **fields(dict, "boundingVolume position rootNode"),
    },
    36: {"id": int, "layerType": str, "version": str, "capabilities": list, "store": dict},
    39: {
        **fields(str, "format projection scheme version"),
        **{"available": list, "bounds": [NUMBER], "tiles": [str], "minzoom": int, "maxzoom": int},
    },
    40: {
        **fields(dict, "atmosphere camera fog latLonGrid"),
        **fields(NUMBER, "cameraFOV fogVisibleAltitude terrainExaggeration"),
        **fields(NUMBER, "maxCameraDistance minCameraDistance"),
        **{"layers": [dict], "name": str, "scaleLegendVisible": bool},
    },
    43: {
        **fields(str, "serviceType serviceTypeVersion providerName"),
        **{"serviceContact": dict, "operation": [dict]},
    },
    56: enveloped({"entityInfo": [{"entityProperties": fields(str, "entityID entityName")}]})
    | fields(int, "totalPages currentPage pageSize")
    | {"sortValues": str},
    58: enveloped([{"polymorphicInfo": [{"primitive": [PRIMITIVE]}]}]),
    60: enveloped(
        {
            "relationCount": [{"relationCountInfo": {"reverseType": int}}],
            "relationList": [{"entityInfo": fields(str, "entityID entityName")}],
        }
    ),
    75: enveloped(fields(str, "label url format height width")),
    82: enveloped({"value": (*NUMBER, type(None))}),
}


def check(value, shape, path="reply"):
    if isinstance(shape, dict):
        for name, inner in shape.items():
            assert name in value, f"{path} lacks {name}"
            check(value[name], inner, f"{path}.{name}")
    elif isinstance(shape, list):
        assert isinstance(value, list) and value, f"{path} is no list with members"
        for member in value:
            check(member, shape[0], f"{path}[]")
    elif shape is datetime:
        assert re.fullmatch(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d", str(value)), f"{path} is {value!r}"
    else:
        assert type(value) in (shape if isinstance(shape, tuple) else (shape,)), (
            f"{path} is {value!r}"
        )


@pytest.fixture
def ask(demo):
    def run(path, body=None, table=None):
        response = requests.request("POST" if body else "GET", f"{demo.services}/{path}", json=body)
        assert response.status_code == 200, response.text
        if table:
            check(response.json(), TABLES[table])
        return response

    return run


ALL = "RealSceneService?"
DOCUMENTS = {
    "A.1.1.1": (7, "CatalogService?request=GetCapabilities"),
    "A.1.2.1": (10, "CatalogService?request=GetData&directoryid=Root"),
    "A.2.1.1": (13, "DataDownloadService?request=GetCapabilities"),
    "A.3.1.1.1": (27, f"{ALL}service=WGES&request=GetCapabilities&version=1.0.0"),
    "A.3.1.2.1": (
        30,
        f"{ALL}service=WVTS&request=GetCapabilities&classID=230101&entityName=jzw_fw&version=1.0.0",
    ),
    # The demo has three tilesets, so one must be named.
    "A.3.1.3.1": (
        33,
        f"{ALL}service=WSTS&request=GetCapabilities&version=1.0.0&modelType=3dtiles&layer=whMesh",
    ),
    "A.3.1.4.1": (
        39,
        f"{ALL}service=WTTS&request=GetCapabilities&level=10&row=40000&col=40000&modelType=terrain",
    ),
    "A.3.1.4.3": (
        40,
        "demo?service=WTTS&request=GetCapabilities&level=10&row=50000&col=50000&modelType=terrainz",
    ),
    "A.3.2.4": (56, f"demo?service=WGES&request=GetEntity&classID=110100&entityID={HILL}"),
    "A.3.4.3.1": (
        75,
        f"{ALL}request=GetLegendGraphic&format=image/png&width=20&height=20&layer=whDem",
    ),
    "A.3.6.2": (82, f"{ALL}request=GetValues&layer=whDem&x=20.2&y=30.2&type=slope&unitType=degree"),
}


@pytest.mark.parametrize("clause", DOCUMENTS)
def test_documents(ask, clause):
    table, path = DOCUMENTS[clause]
    ask(path, table=table)


def test_a_2_a_download_from_order_to_file(ask):
    service = "DataDownloadService?request="
    task = {
        "downloadTaskName": "某市数据下载",
        "downloadTaskSecretKey": KEY,
        "downloadTaskRange": {"type": "FeatureCollection", "features": [WUHAN]},
        "downloadTaskDetails": [{"dataType": "001", "classId": "230101"}],
    }
    added = ask(f"{service}AddData", {"downloadTasks": [task]}, 16).json()["data"]
    status = (
        f"{service}GetData&downloadTaskId={added['downloadTaskId']}&downloadTaskSecretKey={KEY}"
    )
    wait_for(lambda: ask(status).json()["data"]["downloadTask"]["downloadTaskStatus"] > "005")
    link = ask(status, table=19).json()["data"]["downloadTask"]["downloadTaskUrl"]
    package = ask(f"{service}GetDataFile&downloadTaskUrl={link}&downloadTaskSecretKey={KEY}")
    assert package.content.startswith(b"PK")
    assert added["downloadTaskId"] in ask(f"{service}queryData").text
    ask(f"{service}queryData&downloadTaskName=某市&downloadTaskSecretKey={KEY}", table=24)


def test_a_3_1_3_the_other_model_formats(ask, demo, tmp_path):
    """The demo has no data in these, so they are published beside it."""
    sources = {
        "s3m": made.write(tmp_path / "s3m", made.s3m(2)),
        "m3d": sample("m3d"),
        "i3s": sample("i3s/DA12_subset.slpk"),
    }
    for name, source in sources.items():
        demo.run("publish", source, "--name", name, "--service", "demo", "--public")
    ask(
        "demo?service=WSTS&request=GetCapabilities&outputFormat=json&version=1.0.0&modelType=s3m",
        table=34,
    )
    ask("demo/layers/m3d/M3dServer", table=35)
    ask("demo/layers/i3s/SceneServer/layers/0", table=36)


@pytest.mark.parametrize("scenes", ["", "&t0=1658831052000&t1=1658917452000&urlRegex=whDom"])
def test_a_3_1_5_and_6_wmts_capabilities(ask, scenes):
    path = f"{ALL}service=WMTS&request=GetCapabilities{scenes}&layer=whDom&version=1.0.0"
    document = etree.fromstring(ask(path).content)
    assert document.xpath("//*[local-name()='Layer']/*[local-name()='Identifier']/text()") == [
        "whDom"
    ]
    schema = sample("schemas/wmts/1.0/wmtsGetCapabilities_response.xsd")
    etree.XMLSchema(etree.parse(schema)).assertValid(document)
    ask(f"{path}&outputFormat=json", table=43)


def test_a_3_2_1_get_entity(ask):
    body = {
        **{"service": "WGES", "request": "GetEntity", "version": "1.0.0"},
        **{"classID": "230101", "entityID": HOUSE, "geometryFormat": "GeoJSON", "crs": "CGCS2000"},
        **{"geometry": WUHAN, "spatialRel": "intersect", "distance": "10"},
        **{"filter": f"entityid='{HOUSE}' and type='A'", "sumEntity": True},
        **{"sort": "name asc,updateDate desc", "startRecord": 0, "expectCount": 20},
        **{"entityGeometry": True, "entityProperties": True},
        **{"outFields": ["entityName", "updateDate"], "outGeometryFormat": "GeoJSON"},
    }
    assert ask("demo", body, 56).json()["totalObject"] == 1
    counted = ask("demo", body | {"aggregationField": "classID"}).json()
    assert counted["data"]["aggregationCount"] == {"230101": 1}


def test_a_3_2_2_and_3_primitives_and_relations(ask):
    body = {
        **{"service": "WGES", "version": "1.0.0", "entityID": HOUSE, "polymorphicType": "P1"},
        **{"crs": "CGCS2000", "startTime": "2023/12/1 0:00:00", "endTime": "2024/12/30 0:00:00"},
    }
    ask("demo", body | {"request": "GetPolymorphicData"}, 58)
    ask("demo", body | {"request": "GetRelationData"}, 60)


def test_a_3_3_vector_tiles(ask):
    path = (
        f"{ALL}service=WVTS&request=GetTile&classID=230101&version=1.0.0&style=default&format=mvt"
    )
    printed = ask(f"{path}&entityName=jzw_fw&tilematrix=2&tilerow=0&tilecol=0")
    assert printed.headers["Content-Type"] == "application/mvt"
    layers = mapbox_vector_tile.decode(
        ask(f"{path}&tilematrix=13&tilerow=3365&tilecol=6696").content
    )
    features = [feature for layer in layers.values() for feature in layer["features"]]
    assert {feature["properties"]["classID"] for feature in features} == {"230101"}


def test_a_3_4_picture_tiles(ask):
    path = f"{ALL}service=WMTS&request=GetTile&tilematrixset=1&version=1.0.0&format=image"
    corner, town = "tilematrix=2&tilerow=0&tilecol=0", "tilematrix=15&tilerow=13461&tilecol=26787"
    then = "t0=1658831052000&t1=1658917452000"
    for choice in (
        "layer=whDom",
        f"{then}&urlregex=FileName&tags=JCCHQW_[0-9]{{6}}_[A-Za-z]+[0-9]*",
    ):
        assert pixels(ask(f"{path}&{corner}&{choice}").content).shape == (256, 256, 4)
    now, earlier = (pixels(ask(f"{path}&{town}&{each}").content) for each in ("layer=whDom", then))
    assert now[..., 3].all() and earlier[..., 3].all() and (now != earlier).any()


def test_a_3_5_a_3d_tile(ask):
    tile = ask("demo/layers/whEntities/3dtiles/tileset.json").json()["root"]
    while tile.get("children"):
        tile = tile["children"][0]
    folder, _slash, file = tile["content"]["uri"].rpartition("/")
    place = f"rootTile={folder or '.'}&tileData={file.partition('.')[0]}"
    path = f"{ALL}service=WSTS&request=GetTile&layer=whEntities&classId=230101&modelType=3dtiles"
    assert ask(f"{path}&{place}").content.startswith(b"glTF")


def test_a_3_6_1_a_terrain_tile(ask, demo):
    path = f"{ALL}service=WTTS&request=GetTile&level=10"
    # Level 10 has 1,024 rows, so the printed row lies outside the grid.
    printed = requests.get(f"{demo.services}/{path}&row=40000&col=40000")
    assert (printed.status_code, printed.json()["success"]) == (400, False)
    tile = ask(f"{path}&row=685&col=1674")
    assert tile.headers["Content-Type"].startswith("application/vnd.quantized-mesh")
