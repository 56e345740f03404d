// The 2D view, in MapLibre. It has no base map, so it needs no outside server.

import {
  HIGHLIGHT, IS_ACROSS, MissingLibrary, ask, byId, complain, hasPictures, isImagery, libraryFolder,
  main, pictureTiles, rectangle, settings,
} from "./common.js";

const NOTHING = { type: "FeatureCollection", features: [] };
const EQUATOR_METRES = 40075016.686;
const PICK_PIXELS = 4;

export async function open(onPick) {
  const script = libraryFolder("maplibre-gl") + settings.libraries["maplibre-gl"].script;
  const maplibregl = await import(script).catch(() => Promise.reject(new MissingLibrary()));
  const map = new maplibregl.Map({
    container: byId("flat"),
    style: { version: 8, sources: {}, layers: [] },
    renderWorldCopies: IS_ACROSS,
    maxZoom: 22,
    attributionControl: { compact: true },
  });
  map.addControl(new maplibregl.NavigationControl(), "bottom-right");
  map.addControl(new maplibregl.ScaleControl(), "bottom-left");
  map.on("error", (event) => complain(event.error));
  await map.once("load");
  return new FlatView(map, onPick);
}

class FlatView {
  /** For each of our layers, the ids of the map's layers that draw it. */
  drawn = new Map();
  /** Stored tiles may begin at a level where the layer no longer fits the view. */
  lowestZoom = 0;

  constructor(map, onPick) {
    this.map = map;
    // An empty layer above each of ours keeps the order, whichever loads first.
    for (const layer of settings.layers) {
      map.addLayer({ id: ceiling(layer), type: "background", layout: { visibility: "none" } });
    }
    if (main.extent && !this.canDraw(main)) {
      this.addOverlay("extent", "#0b7c74").setData(rectangle(main.extent));
    }
    this.marks = this.addOverlay("marks", HIGHLIGHT);
    map.on("click", (event) => onPick(this.pick(event)));
    this.recentre();
  }

  canDraw(layer) {
    return Boolean(layer.vectors) || hasPictures(layer);
  }

  /** The layer itself, over imagery unless it is a surface of its own. */
  firstShown() {
    const covers = hasPictures(main) && main.dataType !== "001";
    const imagery = settings.layers.filter((layer) => layer.alike && isImagery(layer));
    return [main, ...(covers ? [] : imagery.slice(-1))];
  }

  addOverlay(source, colour) {
    this.map.addSource(source, { type: "geojson", data: NOTHING });
    const add = (type, paint, only) => this.map.addLayer({
      id: `${source}-${type}`, source, type, paint,
      ...(only && { filter: ["==", ["geometry-type"], only] }),
    });
    add("fill", { "fill-color": colour, "fill-opacity": 0.22 }, "Polygon");
    add("line", { "line-color": colour, "line-width": 3 });
    const rim = { "circle-stroke-color": "#fff", "circle-stroke-width": 2 };
    add("circle", { "circle-color": colour, "circle-radius": 5, ...rim }, "Point");
    return this.map.getSource(source);
  }

  async show(layer, visible) {
    if (!this.drawn.has(layer)) {
      this.drawn.set(layer, layer.vectors ? this.addVectors(layer) : this.addPictures(layer));
    }
    for (const id of await this.drawn.get(layer)) {
      this.map.setLayoutProperty(id, "visibility", visible ? "visible" : "none");
    }
  }

  async addPictures(layer) {
    const { tiles, tileSize, minzoom, maxzoom, bounds } = await pictureTiles(layer);
    const id = sourceOf(layer);
    const source = { type: "raster", tiles, tileSize, minzoom, maxzoom, ...(bounds && { bounds }) };
    this.map.addSource(id, source);
    if (layer === main) this.lowestZoom = minzoom - 1;
    // Imagery fades behind vectors, so that they can be read.
    const paint = { "raster-opacity": main.vectors && isImagery(layer) ? 0.5 : 1 };
    this.map.addLayer({ id, source: id, type: "raster", paint }, ceiling(layer));
    return [id];
  }

  async addVectors(layer) {
    const style = await ask(layer.vectors);
    const source = sourceOf(layer);
    const [tiles] = Object.values(style.sources);
    this.map.addSource(source, tiles);
    if (layer === main) this.lowestZoom = tiles.minzoom;
    return style.layers.map((drawing) => {
      const id = `${source}:${drawing.id}`;
      this.map.addLayer({ ...drawing, id, source }, ceiling(layer));
      return id;
    });
  }

  async redraw(layer) {
    if (layer.vectors || !this.drawn.has(layer)) return;
    const choice = layer.choice;
    const [[id], { tiles }] = await Promise.all([this.drawn.get(layer), pictureTiles(layer)]);
    if (choice === layer.choice) this.map.getSource(id).setTiles(tiles);
  }

  recentre() {
    const [west, south, east, north] = main.extent ?? [-180, -85, 180, 85];
    const limited = (latitude) => Math.max(-85, Math.min(latitude, 85));
    const corners = [west, limited(south), east, limited(north)];
    this.map.fitBounds(corners, { padding: 16, maxZoom: 19, animate: false });
    if (this.map.getZoom() < this.lowestZoom) this.map.setZoom(this.lowestZoom);
  }

  /** With `bounds`, the view moves there if need be. */
  mark(geometries, bounds) {
    const features = geometries.map((geometry) => ({ type: "Feature", geometry, properties: {} }));
    this.marks.setData({ type: "FeatureCollection", features });
    const seen = this.map.getBounds();
    if (bounds && !(seen.contains(bounds.slice(0, 2)) && seen.contains(bounds.slice(2)))) {
      this.map.fitBounds(bounds, { padding: 60, maxZoom: this.map.getZoom() });
    }
  }

  pick({ point: { x, y }, lngLat }) {
    const box = [[x - PICK_PIXELS, y - PICK_PIXELS], [x + PICK_PIXELS, y + PICK_PIXELS]];
    const owner = (feature) => settings.layers.find((each) => sourceOf(each) === feature.source);
    const drawn = (where) => this.map.queryRenderedFeatures(where).filter(owner);
    const near = drawn(box);
    // A point or a line may be missed narrowly. A neighbour's edge or label must not take the click.
    const isThin = ({ geometry, layer }) => layer.type !== "symbol" && !geometry.type.endsWith("Polygon");
    const feature = near.find(isThin) ?? drawn([x, y]).find(({ layer }) => layer.type === "fill") ?? near[0];
    const circle = EQUATOR_METRES * Math.cos((lngLat.lat * Math.PI) / 180);
    return {
      position: lngLat.wrap().toArray(),
      metresPerPixel: circle / 2 ** (this.map.getZoom() + 9),
      layer: feature && owner(feature),
      properties: feature?.properties,
    };
  }

  get isSettled() {
    return this.map.loaded();
  }
}

const sourceOf = (layer) => `layer:${layer.name}`;
const ceiling = (layer) => `above:${layer.name}`;
