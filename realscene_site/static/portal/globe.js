// The 3D view, in CesiumJS. It uses nothing of Cesium ion.

import {
  HIGHLIGHT, MissingLibrary, byId, complain, element, hasModels, hasPictures, isElevation,
  isImagery, libraryFolder, main, pictureTiles, rectangle, settings,
} from "./common.js";

const MODELS_AT_FIRST = 3;
// Smaller ground is shown alone, like a model on a table; larger ground lies on the globe.
const LARGEST_TABLE_DEGREES = 1;
const EASTERN_ASIA = [45, -15, 165, 75];
const IS_FAST = hasGraphicsCard();
const BY_HEIGHT = [[90, "#b9d3f2"], [36, "#dbe6f3"], [0, "#fff6ea"]].map(
  ([metres, css]) => [`Number(\${modelHeight}) >= ${metres}`, `color("${css}")`],
);
const MERCATOR_BOX = "{westProjected},{southProjected},{eastProjected},{northProjected}";

export async function open(onPick) {
  const folder = (window.CESIUM_BASE_URL = libraryFolder("cesium"));
  await new Promise((onload, fail) => {
    const onerror = () => fail(new MissingLibrary());
    const src = folder + settings.libraries.cesium.script;
    document.head.append(element("script", { src, onload, onerror }));
  });
  const widget = new Cesium.CesiumWidget(byId("globe"), {
    baseLayer: false,
    skyBox: false,
    skyAtmosphere: false,
    scene3DOnly: true,
    requestRenderMode: true,
    maximumRenderTimeChange: Infinity,
    showRenderLoopErrors: false,
    useBrowserRecommendedResolution: !IS_FAST,
    msaaSamples: IS_FAST ? 4 : 1,
    orderIndependentTranslucency: IS_FAST,
    // Drawing begins once the camera is in place, so that no tile is fetched on the way there.
    useDefaultRenderLoop: false,
    contextOptions: { webgl: { alpha: true } },
  });
  return new GlobeView(widget, onPick);
}

class GlobeView {
  /** For each of our layers, a promise of what draws it: terrain, pictures or models. */
  drawn = new Map();
  shown = new Set();
  owners = new Map();
  marks = [];

  constructor(widget, onPick) {
    this.widget = widget;
    const scene = (this.scene = widget.scene);
    scene.backgroundColor = Cesium.Color.TRANSPARENT;
    scene.fog.enabled = scene.globe.showGroundAtmosphere = false;
    scene.globe.baseColor = Cesium.Color.fromCssColorString("#cdd6cc");
    scene.globe.maximumScreenSpaceError = IS_FAST ? 1.5 : 2.5;
    scene.light = morningLight();
    // More contrast than the default, which a high sun washes out.
    Object.assign(scene.globe, { lambertDiffuseMultiplier: 1.45, vertexShadowDarkness: -0.3 });
    scene.renderError.addEventListener((_scene, error) => complain(error));
    const clicked = ({ position }) => this.pick(position).then(onPick, complain);
    widget.screenSpaceEventHandler.setInputAction(clicked, Cesium.ScreenSpaceEventType.LEFT_CLICK);
    if (!isSmall(main.extent)) {
      const world = Cesium.buildModuleUrl("Assets/Textures/NaturalEarthII");
      const provider = Cesium.TileMapServiceImageryProvider.fromUrl(world);
      scene.imageryLayers.add(Cesium.ImageryLayer.fromProviderAsync(provider));
    } else if (!this.canDraw(main)) {
      this.addShape(rectangle(main.extent), "#0b7c74");
    }
  }

  canDraw(layer) {
    return Boolean(layer.terrain) || hasPictures(layer) || hasModels(layer);
  }

  /** The layer itself, with the ground, imagery and models that belong with it. */
  firstShown() {
    const others = settings.layers.filter((layer) => layer !== main && layer.alike).reverse();
    const ground = main.terrain ? [] : others.filter((layer) => layer.terrain).slice(0, 1);
    if (isElevation(main) && hasPictures(main)) return [main, ...ground];
    const imagery = isImagery(main) ? [] : others.filter(isImagery).slice(0, 1);
    return [main, ...ground, ...imagery, ...others.filter(hasModels).slice(0, MODELS_AT_FIRST)];
  }

  async show(layer, visible) {
    this.shown[visible ? "add" : "delete"](layer);
    if (!this.drawn.has(layer)) this.drawn.set(layer, this.load(layer));
    const parts = await this.drawn.get(layer);
    for (const part of [parts.pictures, parts.models]) if (part) part.show = this.shown.has(layer);
    await this.layGround();
  }

  async load(layer) {
    const parts = {};
    if (layer.terrain) {
      const options = { requestVertexNormals: true };
      parts.terrain = await Cesium.CesiumTerrainProvider.fromUrl(layer.terrain, options);
    }
    if (hasModels(layer)) parts.models = await this.addModels(layer);
    else if (hasPictures(layer)) parts.pictures = await this.addPictures(layer);
    return parts;
  }

  async addModels(layer) {
    const models = layer.tileset
      ? await Cesium.Cesium3DTileset.fromUrl(layer.tileset, { maximumScreenSpaceError: IS_FAST ? 8 : 16 })
      : await Cesium.I3SDataProvider.fromUrl(layer.i3s);
    for (const tileset of layer.tileset ? [models] : models.layers.map((each) => each.tileset)) {
      this.owners.set(tileset, layer);
      tileset.tileFailed.addEventListener(complain);
      const shading = { attenuation: true, maximumAttenuation: 3, eyeDomeLightingStrength: 0.3 };
      Object.assign(tileset.pointCloudShading, shading, { eyeDomeLighting: IS_FAST });
      if (layer.extruded) {
        tileset.lightColor = new Cesium.Cartesian3(3.9, 3.8, 3.6);
        tileset.style = new Cesium.Cesium3DTileStyle({ color: { conditions: BY_HEIGHT } });
      }
    }
    return this.scene.primitives.add(models);
  }

  async addPictures(layer) {
    const { tiles, tileSize, minzoom, maxzoom, bounds } = await pictureTiles(layer);
    const provider = new Cesium.UrlTemplateImageryProvider({
      url: tiles[0].replace("{bbox-epsg-3857}", MERCATOR_BOX),
      tileWidth: tileSize,
      tileHeight: tileSize,
      maximumLevel: maxzoom,
      rectangle: bounds && Cesium.Rectangle.fromDegrees(...bounds),
    });
    // Cesium stretches the lowest layer over the whole globe, so a clear one goes first.
    const stack = this.scene.imageryLayers;
    if (!stack.length) stack.addImageryProvider(clearProvider());
    const pictures = new Cesium.ImageryLayer(provider, { minimumTerrainLevel: minzoom - 2 });
    this.owners.set(pictures, layer);
    const rank = (each) => settings.layers.indexOf(this.owners.get(each));
    let place = 0;
    while (place < stack.length && rank(stack.get(place)) <= rank(pictures)) place += 1;
    stack.add(pictures, place);
    return pictures;
  }

  /** One terrain at a time: the layer's own, or else the topmost that is ticked. */
  async layGround() {
    const shown = settings.layers.filter((layer) => this.shown.has(layer));
    const ground = [main, ...shown.reverse()].find((each) => each.terrain && this.shown.has(each));
    const { globe } = this.scene;
    if (ground !== this.ground) {
      this.ground = ground;
      const terrain = ground && (await this.drawn.get(ground)).terrain;
      if (ground !== this.ground) return;
      globe.terrainProvider = terrain ?? new Cesium.EllipsoidTerrainProvider();
    }
    const surface = ground ?? shown.find((layer) => hasPictures(layer) && !hasModels(layer));
    const isTable = isSmall(surface?.extent) && shown.every((each) => overhang(each, surface) < 0.1);
    globe.cartographicLimitRectangle = isTable ? inset(surface.extent) : undefined;
    globe.enableLighting = Boolean(ground) && !shown.some((each) => hasPictures(each) && !hasModels(each));
    // Coarse terrain, or terrain on another height datum, must not bury the page's own models.
    globe.depthTestAgainstTerrain = Boolean(ground) && (ground === main || isTable);
    this.scene.requestRender();
  }

  async redraw(layer) {
    const parts = await this.drawn.get(layer);
    if (!parts?.pictures) return;
    const choice = layer.choice;
    let stale = await this.addPictures(layer);
    if (choice === layer.choice) [parts.pictures, stale] = [stale, parts.pictures];
    parts.pictures.show = this.shown.has(layer);
    this.owners.delete(stale);
    this.scene.imageryLayers.remove(stale);
    this.scene.requestRender();
  }

  async recentre() {
    await this.aim().finally(() => (this.widget.useDefaultRenderLoop = true));
    this.scene.requestRender();
  }

  async aim() {
    const parts = await this.drawn.get(main)?.catch(() => undefined);
    if (!main.extent && !parts?.models?.boundingSphere) return;
    const { camera } = this.scene;
    if (main.extent && main.extent[2] - main.extent[0] > 20) {
      const box = main.extent[2] - main.extent[0] > 180 ? EASTERN_ASIA : main.extent;
      return camera.setView({ destination: cesiumBox(box) });
    }
    const sphere = parts?.models?.boundingSphere ?? (await this.sphereAround(main.extent));
    const { width, height } = this.scene.canvas;
    const nearness = main.dataType === "001" && parts?.models ? 0.62 : 1;
    const range = Math.max(sphere.radius, 20) * nearness * Math.max(1.9, (1.05 * width) / height);
    const [heading, pitch] = [14, -27].map(Cesium.Math.toRadians);
    camera.viewBoundingSphere(sphere, new Cesium.HeadingPitchRange(heading, pitch, range));
    camera.lookAtTransform(Cesium.Matrix4.IDENTITY);
    if (!main.extent) this.scene.globe.show = false;
  }

  async sphereAround(extent) {
    const box = cesiumBox(extent);
    const middle = Cesium.Rectangle.center(box);
    const { terrainProvider } = this.scene.globe;
    if (terrainProvider.availability) {
      await Cesium.sampleTerrainMostDetailed(terrainProvider, [middle]);
    }
    return Cesium.BoundingSphere.fromRectangle3D(box, undefined, middle.height ?? 0);
  }

  /** With `bounds`, the view moves there if need be. */
  async mark(geometries, bounds) {
    for (const entity of this.marks) this.widget.entities.remove(entity);
    this.marks = geometries.flatMap((geometry) => this.addShape(geometry, HIGHLIGHT));
    this.scene.requestRender();
    if (!bounds) return;
    const { camera } = this.scene;
    const sphere = await this.sphereAround(bounds);
    const seen = camera.frustum.computeCullingVolume(camera.positionWC, camera.directionWC, camera.upWC);
    if (seen.computeVisibility(sphere) === Cesium.Intersect.OUTSIDE) {
      const range = Math.max(sphere.radius * 4, 400);
      const offset = new Cesium.HeadingPitchRange(camera.heading, camera.pitch, range);
      camera.flyToBoundingSphere(sphere, { offset, duration: 1 });
    }
  }

  /** Areas are laid on the ground and on the models that stand in them. */
  addShape({ type, coordinates }, css) {
    if (type.startsWith("Multi")) {
      return coordinates.flatMap((part) => this.addShape({ type: type.slice(5), coordinates: part }, css));
    }
    const colour = Cesium.Color.fromCssColorString(css);
    const at = ([longitude, latitude]) => Cesium.Cartesian3.fromDegrees(longitude, latitude);
    const shapes = {
      Point: () => ({
        position: at(coordinates),
        point: {
          color: colour, pixelSize: 10, outlineColor: Cesium.Color.WHITE, outlineWidth: 2,
          heightReference: Cesium.HeightReference.CLAMP_TO_GROUND,
          disableDepthTestDistance: Infinity,
        },
      }),
      LineString: () => ({
        polyline: { positions: coordinates.map(at), width: 4, material: colour, clampToGround: true },
      }),
      Polygon: () => {
        const [outer, ...inner] = coordinates.map((ring) => ring.map(at));
        const holes = inner.map((ring) => new Cesium.PolygonHierarchy(ring));
        const hierarchy = new Cesium.PolygonHierarchy(outer, holes);
        const classificationType = Cesium.ClassificationType.TERRAIN;
        return { polygon: { hierarchy, material: colour.withAlpha(0.5), classificationType } };
      },
    };
    return shapes[type] ? [this.widget.entities.add(shapes[type]())] : [];
  }

  async pick(pixel) {
    const { scene } = this;
    const picked = scene.pick(pixel);
    const layer = this.owners.get(picked?.primitive) ?? this.owners.get(picked?.content?.tileset);
    const place = (layer && scene.pickPosition(pixel))
      ?? scene.globe.pick(scene.camera.getPickRay(pixel), scene);
    this.tint(layer && picked.getPropertyIds ? picked : undefined);
    if (!place) return undefined;
    const { longitude, latitude, height } = Cesium.Cartographic.fromCartesian(place);
    const size = [scene.canvas.clientWidth, scene.canvas.clientHeight];
    return {
      position: [longitude, latitude].map(Cesium.Math.toDegrees),
      height: layer && height,
      metresPerPixel: scene.camera.getPixelSize(new Cesium.BoundingSphere(place), ...size),
      layer,
      properties: layer && (await propertiesOf(picked)),
    };
  }

  /** Colours one feature of a model, and gives the one before its own colour back. */
  tint(feature) {
    const { feature: before, colour } = this.tinted ?? {};
    if (before && !before.content.isDestroyed()) before.color = colour;
    this.tinted = feature && { feature, colour: feature.color.clone() };
    if (feature) feature.color = Cesium.Color.fromCssColorString(HIGHLIGHT);
    this.scene.requestRender();
  }

  get isSettled() {
    const tilesets = [...this.owners.keys()].filter((each) => each instanceof Cesium.Cesium3DTileset);
    return this.scene.globe.tilesLoaded && tilesets.every((each) => !each.show || each.tilesLoaded);
  }
}

async function propertiesOf(picked) {
  const node = picked.content?.tile?.i3sNode;
  if (node && picked.featureId !== undefined) {
    await node.loadFields();
    return node.getFieldsForFeature(picked.featureId);
  }
  const names = picked.getPropertyIds?.() ?? [];
  return Object.fromEntries(names.map((name) => [name, picked.getProperty(name)]));
}

/** A fixed sun in the south-east, so that no layer is seen at night. */
function morningLight() {
  const [west, south, east, north] = main.extent ?? [0, 0, 0, 0];
  const middle = Cesium.Cartesian3.fromDegrees((west + east) / 2, (south + north) / 2);
  const frame = Cesium.Transforms.eastNorthUpToFixedFrame(middle);
  const local = new Cesium.Cartesian3(-0.25, 0.5, -0.829);
  const direction = Cesium.Matrix4.multiplyByPointAsVector(frame, local, new Cesium.Cartesian3());
  return new Cesium.DirectionalLight({ direction, intensity: 2 });
}

/** Office desktops and virtual ones often draw in software, and get a lighter picture. */
function hasGraphicsCard() {
  const context = element("canvas").getContext("webgl");
  const names = context?.getExtension("WEBGL_debug_renderer_info");
  const renderer = names ? context.getParameter(names.UNMASKED_RENDERER_WEBGL) : "";
  return !/swiftshader|llvmpipe|basic render/i.test(renderer);
}

function clearProvider() {
  const url = element("canvas", { width: 1, height: 1 }).toDataURL();
  return new Cesium.SingleTileImageryProvider({ url, tileWidth: 1, tileHeight: 1 });
}

function isSmall(extent) {
  return Boolean(extent) && Math.max(extent[2] - extent[0], extent[3] - extent[1]) < LARGEST_TABLE_DEGREES;
}

/** How far a layer reaches beyond another, as a share of the other's width. */
function overhang({ extent: inner }, { extent: outer }) {
  const beyond = [outer[0] - inner[0], outer[1] - inner[1], inner[2] - outer[2], inner[3] - outer[3]];
  return Math.max(...beyond) / (outer[2] - outer[0]);
}

/** A little less than the extent, which leaves out the cliff at the data's edge. */
function inset([west, south, east, north]) {
  const margin = 0.008 * Math.min(east - west, north - south);
  return cesiumBox([west + margin, south + margin, east - margin, north - margin]);
}

/** Our extents run past 180 where they cross it; Cesium's have west > east. */
function cesiumBox([west, south, east, north]) {
  const wrapped = (longitude) => (longitude > 180 ? longitude - 360 : longitude);
  return Cesium.Rectangle.fromDegrees(wrapped(west), south, wrapped(east), north);
}
