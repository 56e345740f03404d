// Tell what lies under a click, and follow an entity's relations.

import {
  ask, askService, byId, complain, element, hasEntities, hasPictures, isElevation, main, settings,
  texts, withQuery,
} from "./common.js";
import { heightRows } from "./heights.js";

const NEAR_PIXELS = 4;
const LISTED_RELATIONS = 200;
const names = new Map(Object.entries(settings.propertyNames));
const panel = byId("identify");
const back = byId("identify-back");

/** A finding is { title, properties, geometry, relations }; the last two may be missing. */
export class Identifier {
  trail = [];
  /** Answers to an earlier click are dropped. */
  turn = 0;

  constructor(viewer) {
    this.viewer = viewer;
    panel.querySelector(".close").onclick = () => this.close();
    back.onclick = () => this.display(this.trail.splice(-2)[0], true);
  }

  close() {
    this.turn += 1;
    panel.hidden = true;
    this.viewer.view?.mark([]);
    this.viewer.view?.tint?.();
  }

  async identify(pick) {
    if (!pick) return this.close();
    await this.follow(() => find(pick, this.viewer.shownLayers), true);
  }

  async follow(search, isClick = false) {
    const turn = (this.turn += 1);
    try {
      const finding = await search();
      if (turn !== this.turn) return;
      if (!finding) return this.close();
      if (isClick) this.trail = [];
      else this.viewer.view.tint?.();
      this.display(finding, !isClick);
    } catch (error) {
      complain(error);
    }
  }

  display(finding, move) {
    this.trail.push(finding);
    back.hidden = this.trail.length < 2;
    panel.querySelector("h2").textContent = finding.title;
    const content = panel.querySelector(".content");
    content.replaceChildren(...this.relationList(finding), propertyList(finding.properties));
    panel.hidden = false;
    content.scrollTop = 0;
    const { geometry } = finding;
    const geometries = geometry ? geometry.geometries ?? [geometry] : [];
    this.viewer.view.mark(geometries, move && geometries.length ? boundsOf(geometries) : undefined);
  }

  relationList({ relations = [] }) {
    if (!relations.length) return [];
    const items = relations.slice(0, LISTED_RELATIONS).map((relation) => {
      const { entityID, entityName } = relation.entityInfo;
      const onclick = () => this.follow(() => findEntity(relation.layer, { entityID }));
      const kind = settings.relationTypes[relation.relationType] ?? relation.relationName;
      const arrow = relation.reverseType === 2 ? `← ${kind}` : `${kind} →`;
      const link = element("button", { type: "button", onclick }, entityName || entityID);
      return element("li", {}, element("small", {}, arrow), link);
    });
    const more = relations.length - items.length;
    if (more) items.push(element("li", {}, `${texts.more} ${more}`));
    const heading = element("h3", {}, `${texts.relations} (${relations.length})`);
    return [heading, element("ul", { className: "relations" }, ...items)];
  }
}

/** What the view picked, or else what the page's own layer or the topmost other has there. */
async function find(pick, layers) {
  const { layer, properties, position, height } = pick;
  const place = { [texts.position]: position.map((degrees) => `${degrees.toFixed(6)}°`).join(", ") };
  const point = { type: "Point", coordinates: position };
  const picked = layer && height !== undefined ? heightRows(layer, position, height, true) : {};
  if (layer && hasEntities(layer) && properties.entityID !== undefined) {
    const entity = await findEntity(layer.name, { entityID: properties.entityID });
    if (entity && layer.heights) Object.assign(entity.properties, picked);
    return entity;
  }
  if (layer) return { title: layer.title, properties: { ...properties, ...place, ...picked } };
  for (const each of new Set([main, ...layers.reverse()].filter((one) => isNear(one, pick)))) {
    if (hasEntities(each)) {
      const distance = NEAR_PIXELS * pick.metresPerPixel;
      const entity = await findEntity(each.name, { geometry: point, distance });
      if (entity) return entity;
    } else {
      const values = await (isElevation(each) || each.terrain ? readGround : readPixel)(each, pick);
      if (values) return { title: each.title, properties: { ...values, ...place }, geometry: point };
    }
  }
}

function isNear({ extent }, { position: [x, y], metresPerPixel }) {
  const slack = (NEAR_PIXELS * metresPerPixel) / 50000;
  if (!extent) return false;
  const isBetween = (value, axis) => value > extent[axis] - slack && value < extent[axis + 2] + slack;
  return (isBetween(x, 0) || isBetween(x + 360, 0)) && isBetween(y, 1);
}

/** Of several entities the smallest is meant, such as a house within its district. */
async function findEntity(layer, selection) {
  const wges = (request, body) => askService(settings.services, { service: "WGES", request }, body);
  if (selection.entityID !== undefined) selection = { entityID: [String(selection.entityID)] };
  const everything = { entityProperties: true, entityGeometry: true };
  const found = await wges("GetEntity", { layer, ...selection, ...everything });
  const size = ({ entityGeometry }) => {
    const [west, south, east, north] = entityGeometry ? boundsOf([entityGeometry]) : [0, 0, 0, 0];
    return east - west + north - south;
  };
  const [entity] = found.data.entityInfo.sort((one, other) => size(one) - size(other));
  if (!entity) return undefined;
  const { entityID, entityName } = entity.entityProperties;
  const related = await wges("GetRelationData", { layer, entityID: [entityID], depth: 1 });
  return {
    title: entityName || entityID,
    properties: entity.entityProperties,
    geometry: entity.entityGeometry,
    relations: related.data.relationList,
  };
}

async function readGround(layer, { position: [x, y] }) {
  const readings = await Promise.all(["elevation", "slope", "aspect"].map(async (type) => {
    const query = { request: "GetValues", layer: layer.name, x, y, type };
    const { value } = (await askService(settings.services, query)).data;
    if (value === null) return [];
    if (type === "elevation") return Object.entries(heightRows(layer, [x, y], value));
    return [[texts[type], `${value.toFixed(1)}°`]];
  }));
  return readings[0].length ? Object.fromEntries(readings.flat()) : undefined;
}

async function readPixel(layer, { position: [x, y], metresPerPixel }) {
  if (!hasPictures(layer)) return undefined;
  const request = { request: "GetFeatureInfo", time: layer.choice?.time };
  const half = metresPerPixel / 222000;
  const url = layer.wms
    ? withQuery(layer.wms, {
      ...request, query_layers: layer.name, info_format: "application/json", crs: "CRS:84",
      bbox: [x - half, y - half, x + half, y + half].join(), width: 1, height: 1, i: 0, j: 0,
    })
    : withQuery(settings.services, {
      ...request, service: "WMTS", layer: layer.name, infoFormat: "application/json",
      ...mercatorPixel(x, y, metresPerPixel), token: settings.token,
    });
  return (await ask(url)).features[0]?.properties;
}

function mercatorPixel(longitude, latitude, metresPerPixel) {
  const radians = (latitude * Math.PI) / 180;
  const depth = Math.log2((156543 * Math.cos(radians)) / metresPerPixel);
  const level = Math.max(0, Math.min(Math.round(depth), 22));
  const shares = [longitude / 360, -Math.asinh(Math.tan(radians)) / (2 * Math.PI)];
  const side = 256 * 2 ** level;
  const [x, y] = shares.map((share) => Math.max(0, Math.min(Math.floor((share + 0.5) * side), side - 1)));
  const [tileCol, tileRow] = [x, y].map((pixel) => Math.floor(pixel / 256));
  return { tileMatrixSet: "WebMercatorQuad", tileMatrix: level, tileCol, tileRow, i: x % 256, j: y % 256 };
}

function propertyList({ relProperties, ...properties }) {
  const attached = Array.isArray(relProperties) ? relProperties.flatMap(Object.entries) : [];
  const rows = [...Object.entries(properties), ...attached]
    .filter(([, value]) => ![null, undefined, ""].includes(value))
    .flatMap(([name, value]) => [
      element("dt", { title: name }, names.get(name) ?? name),
      element("dd", {}, typeof value === "object" ? JSON.stringify(value) : String(value)),
    ]);
  return element("dl", { className: "facts" }, ...rows);
}

/** For geometry that is cut at 180°, the east is beyond 180. */
function boundsOf(geometries, turn = 0) {
  const bounds = [Infinity, Infinity, -Infinity, -Infinity];
  const visit = (part) => {
    if (typeof part[0] !== "number") return part.forEach(visit);
    [part[0] < 0 ? part[0] + turn : part[0], part[1]].forEach((value, axis) => {
      bounds[axis] = Math.min(bounds[axis], value);
      bounds[axis + 2] = Math.max(bounds[axis + 2], value);
    });
  };
  for (const geometry of geometries.flatMap((each) => each.geometries ?? each)) visit(geometry.coordinates);
  if (turn || bounds[2] - bounds[0] <= 180) return bounds;
  const across = boundsOf(geometries, 360);
  return across[2] - across[0] <= 180 ? across : bounds;
}
