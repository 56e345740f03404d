"""A small synthetic town that has something of everything."""

import json

from shapely import LineString, Point, box
from shapely.geometry import mapping

HOUSE = "MA1001NE104J2525034XXXXXXXXXXXXXXXX2301010001"
HILL = "MA1001NE104J2525034XXXXXXXXXXXXXXXX1101000001"


def feature(shape, **properties):
    return {"type": "Feature", "properties": properties, "geometry": shape and mapping(shape)}


def write_features(path, features):
    path.parent.mkdir(parents=True, exist_ok=True)
    document = {"type": "FeatureCollection", "features": features}
    path.write_text(json.dumps(document, ensure_ascii=False), encoding="utf-8")
    return path


def write(folder):
    house = {"classID": "230101", "className": "普通房屋"}
    river = {"classID": "120100", "className": "河流"}
    areas = [
        feature(
            box(114.300, 30.550, 114.301, 30.551),
            entityID=HOUSE, entityName="长安街5号楼", address="北京市长安街5号", alias="老楼",
            primitiveType="A1", dateTime="2024-03-01", bornTime="2020/1/5 0:00", height=30.5,
            businessId="B1", tags=["old", "brick"], serial=9007199254740993, **house,
        ),
        feature(
            box(114.301, 30.550, 114.302, 30.551),
            entityID="H2", entityName="Chang'an Tower", bornTime="2010-01-01",
            endTime="2015-06-01", height=120, businessId="B2", tags=["glass"],
            serial=9007199254740992, classID="230102", className="高层房屋",
        ),
        feature(
            box(114.310, 30.550, 114.311, 30.551),
            entityID="H3", entityName="50%_off", businessId="B1", **house,
        ),
        feature(
            box(114.32, 30.56, 114.34, 30.58),
            entityID=HILL, entityName="太行山", classID="110100", className="山脉",
        ),
    ]  # fmt: skip
    rivers = [
        feature(LineString([(114.2 + n / 100, 30.5), (114.21 + n / 100, 30.5)]),
                entityID=f"R{n}", entityName=f"清河{n}段", **river)
        for n in range(1, 5)
    ]  # fmt: skip
    door = feature(
        Point(114.3005, 30.5495), entityID=HOUSE, primitiveType="P1", dateTime="2022-01-01"
    )
    write_features(folder / "areas.geojson", areas)
    write_features(folder / "rivers.geojson", rivers)
    write_features(folder / "doors.geojson", [door])
    relations = "R1,R2,r101\nR2,R3,汇入关系\nR3,R4,r101\nR4,R1,r102\n"
    relations += f"R1,{HILL},r106\n{HOUSE},SECRET,r109\nB1,B2,r111\n"
    (folder / "关系.csv").write_text("源实体,目标实体,关系类型\n" + relations, encoding="gbk")
    (folder / "attached.csv").write_text(f"entityID,保护区名称\n{HILL},山体保护区\n", "utf-8")
    return folder
