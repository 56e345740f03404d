// The page's settings and texts, and small tools for the viewer's modules.

export const byId = (id) => document.getElementById(id);
export const settings = JSON.parse(byId("viewer-settings").textContent);
export const texts = byId("texts").dataset;
export const main = settings.layers.find((layer) => layer.main);
export const HIGHLIGHT = "#ff7a1a";

/** Strings among the children become text, never markup. */
export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function say(message) {
  byId("message").textContent = message;
  byId("message").hidden = !message;
}

export function complain(error) {
  say(`${texts.failed} ${error.message ?? error}`.replace(/token=[^&\s]+/g, "token=…"));
}

/** Adds to a query without touching the braces of a URL template. */
export function withQuery(url, query) {
  const given = Object.entries(query).filter(([, value]) => value !== undefined && value !== "");
  if (!given.length) return url;
  return `${url}${url.includes("?") ? "&" : "?"}${new URLSearchParams(given)}`;
}

/** A service's JSON answer; a refusal throws its message. With a `body`, it is a POST. */
export async function ask(url, body) {
  const headers = { "Accept-Language": document.documentElement.lang };
  const posted = body && { method: "POST", body: JSON.stringify(body) };
  const response = await fetch(url, { headers, ...posted });
  const answer = await response.json().catch(() => ({}));
  if (!response.ok) throw new Error(answer.message ?? `HTTP ${response.status}`);
  return answer;
}

export const askService = (base, query, body) =>
  ask(withQuery(base, { ...query, token: settings.token }), body);

/** The absolute folder of a viewer library, whose stylesheet is added to the page. */
export function libraryFolder(name) {
  const { base, stylesheet } = settings.libraries[name];
  const folder = new URL(base, location.href).href;
  document.head.prepend(element("link", { rel: "stylesheet", href: folder + stylesheet }));
  return folder;
}

export class MissingLibrary extends Error {}

export function rectangle([west, south, east, north]) {
  const ring = [[west, south], [east, south], [east, north], [west, north], [west, south]];
  return { type: "Polygon", coordinates: [ring] };
}

/** Whether the page's layer runs across 180°; the east of its extent is then beyond 180. */
export const IS_ACROSS = main.extent?.[2] > 180;
export const isImagery = (layer) => ["002", "003"].includes(layer.dataType);
export const isElevation = (layer) => ["004", "005"].includes(layer.dataType);
export const hasEntities = (layer) => layer.types.includes("WGES");
export const hasPictures = (layer) => Boolean(layer.pictures || layer.wms);
export const hasModels = (layer) => Boolean(layer.tileset || layer.i3s);

/** Where a layer's pictures come from, in the style and at the time that the visitor chose. */
export async function pictureTiles(layer) {
  if (layer.pictures) return ask(withQuery(layer.pictures, layer.choice ?? {}));
  const { style, time } = layer.choice ?? {};
  const map = { request: "GetMap", crs: "EPSG:3857", width: 256, height: 256, transparent: true };
  const url = withQuery(layer.wms, { ...map, format: "image/png", styles: style, time });
  return { tiles: [`${url}&bbox={bbox-epsg-3857}`], tileSize: 256, minzoom: 0, maxzoom: 22 };
}
