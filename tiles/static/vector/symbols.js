// Keeps a symbol table's hidden input equal to what differs from the defaults in its rows.

function read(input, isDefault = false) {
  if (input.type === "checkbox") return isDefault ? input.defaultChecked : input.checked;
  const text = (!isDefault && input.value) || input.defaultValue;
  return input.type === "color" ? text : Number(text);
}

function write(input, value) {
  input[input.type === "checkbox" ? "checked" : "value"] = value;
}

function drawSample(svg, symbol) {
  Object.assign(svg.style, {
    fill: symbol.fill,
    stroke: symbol.stroke,
    strokeWidth: symbol.width,
    opacity: symbol.visible ? 1 : 0.15,
  });
  svg.querySelector(".area").style.fillOpacity = symbol.opacity;
  svg.querySelector("circle").setAttribute("r", symbol.size / 2);
}

function connect(row, changes, save) {
  const inputs = [...row.querySelectorAll("[data-member]")];
  const members = (chosen) => Object.fromEntries(chosen.map((i) => [i.dataset.member, read(i)]));
  const reset = row.querySelector("button");
  const code = row.dataset.code;

  function fill(values) {
    for (const input of inputs) write(input, values[input.dataset.member] ?? read(input, true));
    update();
  }

  function update() {
    const changed = inputs.filter((input) => read(input) !== read(input, true));
    if (changed.length) changes.set(code, members(changed));
    else changes.delete(code);
    reset.disabled = !changed.length;
    drawSample(row.querySelector("svg"), members(inputs));
  }

  fill(changes.get(code) ?? {});
  row.addEventListener("input", () => { update(); save(); });
  reset.addEventListener("click", () => { fill({}); save(); });
}

for (const table of document.querySelectorAll(".symbols")) {
  const stored = table.querySelector("input[type=hidden]");
  const changes = new Map(Object.entries(JSON.parse(stored.value || "{}")));
  const save = () => { stored.value = JSON.stringify(Object.fromEntries(changes)); };
  for (const row of table.querySelectorAll("[data-code]")) connect(row, changes, save);
}
