// The preview: it opens the 2D or the 3D view, and connects the controls to whichever is open.

import { offerChoices } from "./choices.js";
import {
  MissingLibrary, byId, complain, element, hasEntities, hasModels, main, say, settings, texts,
} from "./common.js";
import { Downloader } from "./download.js";
import { Identifier } from "./identify.js";

const MODES = {
  "2d": { module: "./flat.js", container: "flat" },
  "3d": { module: "./globe.js", container: "globe" },
};

class Viewer {
  /** By mode, a promise of its view and the layers that are ticked in it. */
  opened = {};
  identifier = new Identifier(this);
  downloader = new Downloader(this);

  get shownLayers() {
    return settings.layers.filter((layer) => this.ticked.has(layer));
  }

  async switchTo(mode) {
    this.identifier.close();
    this.mode = mode;
    for (const [name, { container }] of Object.entries(MODES)) {
      byId(container).hidden = name !== mode;
      modeButton(name).setAttribute("aria-pressed", name === mode);
    }
    // The classes' colours are not those of the models.
    byId("legend").classList.toggle("idle", mode === "3d" && hasModels(main));
    say(texts.loading);
    try {
      const { view, ticked } = await (this.opened[mode] ??= this.open(mode));
      if (mode !== this.mode) return;
      Object.assign(this, { view, ticked });
      this.listLayers();
      if (this.downloader.isOpen) this.downloader.open();
      if (byId("message").textContent === texts.loading) say(view.canDraw(main) ? "" : texts.noPreview);
    } catch (error) {
      if (error instanceof MissingLibrary) say(texts.noLibrary);
      else if (/webgl/i.test(error.message)) say(texts.noWebgl);
      else complain(error);
    }
  }

  async open(mode) {
    const { open } = await import(MODES[mode].module);
    const view = await open((pick) => this.clicked(pick));
    const ticked = new Set(view.firstShown().filter((layer) => view.canDraw(layer)));
    await Promise.all([...ticked].map((layer) => view.show(layer, true).catch(complain)));
    await view.recentre();
    return { view, ticked };
  }

  clicked(pick) {
    if (!this.downloader.isOpen) this.identifier.identify(pick);
    else if (pick) this.downloader.addCorner(pick.position);
  }

  listLayers() {
    const { view, ticked } = this;
    const rows = settings.layers.filter((layer) => view.canDraw(layer)).map((layer) => {
      const box = element("input", { type: "checkbox", checked: ticked.has(layer), name: layer.name });
      box.onchange = () => {
        ticked[box.checked ? "add" : "delete"](layer);
        view.show(layer, box.checked).catch(complain);
      };
      const page = element("a", { href: layer.page, target: "_top", title: texts.open }, "↗");
      return element("li", {}, element("label", {}, box, layer.title), layer === main ? "" : page);
    });
    byId("layer-list").replaceChildren(...rows.reverse());
    byId("show-layers").hidden = !rows.length;
  }

  toggleDownload() {
    if (this.downloader.isOpen) return this.downloader.close();
    this.identifier.close();
    this.downloader.open();
  }

  redraw() {
    for (const opening of Object.values(this.opened)) {
      opening.then(({ view }) => view.redraw(main)).catch(complain);
    }
  }
}

const modeButton = (mode) => document.querySelector(`[data-mode="${mode}"]`);

function firstMode() {
  const asked = location.hash.slice(1);
  if (Object.hasOwn(MODES, asked)) return asked;
  return (hasModels(main) || main.terrain) && !hasEntities(main) ? "3d" : "2d";
}

export const viewer = new Viewer();

for (const mode of Object.keys(MODES)) {
  modeButton(mode).onclick = () => {
    history.replaceState(null, "", `#${mode}`);
    viewer.switchTo(mode);
  };
}
byId("show-layers").onclick = () => {
  byId("layer-list").hidden = !byId("layer-list").hidden;
  byId("show-layers").setAttribute("aria-expanded", !byId("layer-list").hidden);
};
byId("show-download").hidden = !main.downloads.length;
byId("show-download").onclick = () => viewer.toggleDownload();
byId("recentre").onclick = () => viewer.view?.recentre();
byId("fullscreen").hidden = !document.fullscreenEnabled;
byId("fullscreen").onclick = () =>
  document.fullscreenElement ? document.exitFullscreen() : byId("viewer").requestFullscreen();
byId("message").onclick = () => say("");
offerChoices(() => viewer.redraw());
viewer.switchTo(firstMode());
