// The first step of publishing: uploads with progress, and a browser for the import folders.

import { Uploader } from "./upload.js";

const form = document.querySelector("#select-data");
const paths = form.querySelector("[name=paths]");
// The field named "dataset" hides the form's own property of that name.
const setting = (name) => form.getAttribute(`data-${name}`);

function sizeText(bytes) {
  const power = Math.min(Math.floor(Math.log2(bytes || 1) / 10), 4);
  return `${(bytes / 1024 ** power).toFixed(power && 1)} ${["B", "KB", "MB", "GB", "TB"][power]}`;
}

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Uploads

const drop = form.querySelector("#drop");
const meter = form.querySelector("#upload");
const status = meter.querySelector("p");
form.querySelector("#folder-choice").hidden = drop.querySelector(".zone").hidden = false;
let dropped = null;

drop.addEventListener("dragover", (event) => {
  event.preventDefault();
  drop.classList.add("over");
});
drop.addEventListener("dragleave", () => drop.classList.remove("over"));
drop.addEventListener("drop", (event) => {
  event.preventDefault();
  drop.classList.remove("over");
  // The items are gone once this handler returns.
  const items = [...event.dataTransfer.items].filter((item) => item.kind === "file");
  const tops = items.map((item) => item.webkitGetAsEntry() ?? item.getAsFile());
  const earlier = dropped;
  dropped = (async () => [...((await earlier) ?? []), ...(await Promise.all(tops.map(filesOf))).flat()])();
  showChosen();
});
drop.addEventListener("change", showChosen);

/** A dropped file, or all that a dropped folder holds. */
async function filesOf(entry) {
  if (entry instanceof File) return [{ name: entry.name, file: entry }];
  const result = (ask) => new Promise(ask);
  if (entry.isFile) return [{ name: entry.fullPath.slice(1), file: await result(entry.file.bind(entry)) }];
  const reader = entry.createReader();
  const found = [];
  // A folder's members come a hundred at a time.
  for (let some; (some = await result(reader.readEntries.bind(reader))).length; ) {
    found.push(await Promise.all(some.map(filesOf)));
  }
  return found.flat(2);
}

async function chosenFiles() {
  const picked = [...form.querySelectorAll("[type=file]")]
    .flatMap((input) => [...input.files])
    .map((file) => ({ name: file.webkitRelativePath || file.name, file }));
  return [...new Map([...((await dropped) ?? []), ...picked].map((each) => [each.name, each])).values()];
}

async function showChosen() {
  const shown = drop.querySelector("output");
  try {
    const entries = await chosenFiles();
    const bytes = entries.reduce((sum, { file }) => sum + file.size, 0);
    shown.value = entries.length ? `${setting("count")} ${entries.length} · ${sizeText(bytes)}` : "";
  } catch (error) {
    shown.value = error.message;
    dropped = null;
  }
}

function report(sent, total) {
  if (sent === undefined) {
    status.textContent = setting("retrying");
    return;
  }
  meter.querySelector("progress").value = total ? sent / total : 1;
  status.textContent = `${sizeText(sent)} / ${sizeText(total)}`;
}

form.addEventListener("submit", async (event) => {
  if (!dropped && ![...form.querySelectorAll("[type=file]")].some(({ files }) => files.length)) return;
  event.preventDefault();
  const button = form.querySelector("[type=submit]");
  button.disabled = true;
  meter.hidden = false;
  status.className = "";
  meter.scrollIntoView({ block: "nearest" });
  try {
    const uploader = new Uploader(setting("datasets"), form.csrfmiddlewaretoken.value, report);
    const id = await uploader.run(await chosenFiles());
    location.assign(setting("next").replace(/\/0\/types\/$/, `/${id}/types/`) + location.search);
  } catch (error) {
    status.className = "errornote";
    status.textContent = error.message;
  } finally {
    button.disabled = false;
  }
});

// Import folders

const browser = form.querySelector("#browser");
const chosen = () => paths.value.split("\n").filter(Boolean);

function opener(text, trail) {
  return element("button", { type: "button", onclick: () => browse(trail) }, text);
}

function row(member, trail) {
  const box = element("input", { type: "checkbox", checked: chosen().includes(member.path) });
  box.ariaLabel = member.name;
  box.addEventListener("change", () => {
    const others = chosen().filter((path) => path !== member.path);
    paths.value = (box.checked ? [...others, member.path] : others).join("\n");
  });
  return member.is_folder
    ? element("li", {}, box, opener(`${member.name}/`, [...trail, member]))
    : element("li", {}, box, member.name, element("small", {}, sizeText(member.size)));
}

/** `trail` holds the folders from the top down to the one to show. */
async function browse(trail) {
  const query = new URLSearchParams({ path: trail.at(-1)?.path ?? "" });
  const response = await fetch(`${setting("folders")}?${query}`);
  if (!response.ok) return;
  const members = await response.json();
  if (!trail.length && members.length === 1) return browse(members);
  const steps = trail.flatMap((folder, index) => [" › ", opener(folder.name, trail.slice(0, index + 1))]);
  browser.querySelector(".place").replaceChildren(opener("⌂", []), ...steps);
  browser.querySelector("ul").replaceChildren(...members.map((member) => row(member, trail)));
  browser.hidden = !members.length && trail.length < 2;
}

browse([]);
