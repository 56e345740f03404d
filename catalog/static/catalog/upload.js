// Send files to a draft dataset in pieces, going on after a dropped connection or a reload.

const PIECE_BYTES = 8 << 20;
const PARALLEL_FILES = 3;
const MAX_CONFLICTS = 20;

const pause = (seconds) => new Promise((resume) => setTimeout(resume, seconds * 1000));

function fingerprint(entries) {
  let hash = 0;
  for (const { name, file } of entries) {
    for (const character of `${name}|${file.size}|${file.lastModified}`) {
      hash = (hash * 131 + character.codePointAt(0)) % 68719476731;
    }
  }
  return `realscene-upload-${hash}`;
}

export class Uploader {
  /** `report(sent, total)` tells of progress, and `report()` of a lost connection. */
  constructor(datasetsUrl, csrfToken, report) {
    Object.assign(this, { datasetsUrl, csrfToken, report });
  }

  /** Upload `{name, file}` entries and start their inspection. Resolves to the dataset's id. */
  async run(entries) {
    const key = fingerprint(entries);
    const earlier = await this.unfinished(localStorage.getItem(key));
    const id = earlier ?? (await this.json("", { method: "POST" })).id;
    localStorage.setItem(key, id);
    this.sent = 0;
    this.total = entries.reduce((sum, { file }) => sum + file.size, 0);
    const waiting = entries.values();
    const lane = async () => {
      for (const entry of waiting) await this.send(id, entry, earlier !== null);
    };
    await Promise.all(Array.from({ length: PARALLEL_FILES }, lane));
    await this.json(`${id}/inspect/`, { method: "POST" });
    localStorage.removeItem(key);
    return id;
  }

  async unfinished(id) {
    if (id === null) return null;
    const response = await this.request(`${id}/`);
    const dataset = response.ok ? await response.json() : null;
    return dataset?.status === "draft" && !dataset.paths.length ? dataset.id : null;
  }

  async send(id, { name, file }, resuming) {
    const path = `${id}/files/${name.split("/").map(encodeURIComponent).join("/")}`;
    let state = resuming ? await this.json(path) : { received: 0, complete: false };
    this.advance(state.received);
    for (let conflicts = 0; !state.complete; ) {
      const offset = state.received;
      const response = await this.request(`${path}?offset=${offset}&length=${file.size}`, {
        method: "PUT",
        headers: { "Content-Type": "application/octet-stream" },
        // Read first, so that a file that has changed or gone is an error, not a lost connection.
        body: await file.slice(offset, offset + PIECE_BYTES).arrayBuffer(),
      });
      // A piece that was cut off has left some of its bytes on the server.
      const lost = response.status === 409 && ++conflicts <= MAX_CONFLICTS;
      if (lost) await pause(conflicts - 1);
      else conflicts = 0;
      state = lost ? await this.json(path) : await this.read(response);
      this.advance(state.received - offset);
    }
  }

  advance(bytes) {
    this.report((this.sent += bytes), this.total);
  }

  async request(path, options = {}) {
    const headers = { Accept: "application/json", "X-CSRFToken": this.csrfToken, ...options.headers };
    for (let seconds = 1; ; seconds = Math.min(seconds * 2, 15)) {
      const response = await fetch(this.datasetsUrl + path, { ...options, headers }).catch(() => null);
      if (response && ![502, 503, 504].includes(response.status)) return response;
      this.report();
      await pause(seconds);
    }
  }

  async json(path, options) {
    return this.read(await this.request(path, options));
  }

  async read(response) {
    const body = await response.json().catch(() => ({}));
    if (!response.ok) throw new Error(body.detail ?? `HTTP ${response.status}`);
    return body;
  }
}
