// Draw an area, order a package of the layer's data inside it, and wait for the file.

import { IS_ACROSS, askService, byId, main, rectangle, settings, texts, withQuery } from "./common.js";

const UNDER_WAY = ["002", "004", "005"];
const READY = "007";
const KM_PER_DEGREE = 111.2;
const panel = byId("download");
const [order, progress, status, link] = ["order", "order-progress", "order-status", "package"].map(byId);

export class Downloader {
  corners = [];

  constructor(viewer) {
    this.viewer = viewer;
    byId("format-choice").hidden = !main.types.includes("WGES");
    byId("clear-area").onclick = () => this.setCorners([]);
    byId("format").onchange = () => (link.hidden = true);
    panel.querySelector(".close").onclick = () => this.close();
    order.onclick = () => this.order();
  }

  get isOpen() {
    return !panel.hidden;
  }

  open() {
    panel.hidden = false;
    this.setCorners(this.corners);
  }

  close() {
    panel.hidden = true;
    this.viewer.view?.mark([]);
  }

  addCorner(position) {
    // A double click is two clicks at one place.
    if (String(position) !== String(this.corners.at(-1))) this.setCorners([...this.corners, position]);
  }

  setCorners(corners) {
    // A finished package belongs to the area that it was made for.
    if (corners !== this.corners) link.hidden = true;
    this.corners = corners;
    const { area } = this;
    const points = corners.map((coordinates) => ({ type: "Point", coordinates }));
    this.viewer.view?.mark(area ? [area, ...points] : points);
    const size = area && `${Number(squareKilometres(area).toPrecision(3)).toLocaleString()} km²`;
    byId("area").textContent = size ?? (corners.length ? texts.nextCorner : texts.whole);
    byId("clear-area").hidden = !corners.length;
    order.disabled = corners.length === 1 || !progress.hidden;
  }

  get area() {
    const corners = this.corners.map(([x, y]) => [IS_ACROSS && x < 0 ? x + 360 : x, y]);
    if (corners.length < 2) return undefined;
    if (corners.length === 2) return rectangle(corners.flat());
    return { type: "Polygon", coordinates: [[...corners, corners[0]]] };
  }

  async order() {
    order.disabled = link.hidden = true;
    progress.hidden = false;
    progress.removeAttribute("value");
    status.className = "hint";
    status.textContent = texts.waiting;
    try {
      const task = await this.finished(await this.addTask());
      const query = { request: "GetDataFile", downloadTaskUrl: task.downloadTaskUrl };
      link.href = withQuery(settings.downloads, { ...query, token: settings.token });
      link.lastElementChild.textContent = `${texts.save} (${fileSize(task.totalDataSize)})`;
      link.hidden = false;
      status.textContent = "";
    } catch (error) {
      status.className = "error";
      status.textContent = error.message;
    }
    progress.hidden = true;
    order.disabled = this.corners.length === 1;
  }

  async addTask() {
    const format = byId("format").value;
    const task = {
      downloadTaskName: main.name,
      downloadTaskRange: this.area ?? rectangle(widened(main.extent ?? [-180, -90, 180, 90])),
      downloadTaskDetails: main.downloads.map(
        (detail) => (detail.dataType === "001" ? { ...detail, format } : detail),
      ),
    };
    const added = await askService(settings.downloads, { request: "AddData" }, { downloadTasks: [task] });
    return added.data.downloadTaskId;
  }

  async finished(downloadTaskId) {
    for (;;) {
      const { data } = await askService(settings.downloads, { request: "GetData", downloadTaskId });
      const task = data.downloadTask;
      if (task.downloadTaskStatus === READY) return task;
      if (!UNDER_WAY.includes(task.downloadTaskStatus)) throw new Error(task.reason || task.statusName);
      if (task.progress) progress.value = task.progress;
      await new Promise((resume) => setTimeout(resume, 1000));
    }
  }
}

/** The extent of a single point has no area of its own. */
function widened([west, south, east, north]) {
  const margin = 1e-5;
  return [
    Math.max(west - margin, -180), Math.max(south - margin, -90),
    Math.min(east + margin, 180), Math.min(north + margin, 90),
  ];
}

function squareKilometres({ coordinates: [ring] }) {
  const height = (latitude) => (Math.sin((latitude * Math.PI) / 180) * 180) / Math.PI;
  const strips = ring.slice(1).map(([x, y], i) => ((x - ring[i][0]) * (height(y) + height(ring[i][1]))) / 2);
  return Math.abs(strips.reduce((sum, strip) => sum + strip)) * KM_PER_DEGREE ** 2;
}

function fileSize(kilobytes) {
  const unit = Math.min(Math.floor(Math.log2(Math.max(kilobytes, 1)) / 10), 2);
  return `${Number((kilobytes / 1024 ** unit).toFixed(1))} ${["KB", "MB", "GB"][unit]}`;
}
