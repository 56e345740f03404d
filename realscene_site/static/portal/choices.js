// The style list, the legend and the time slider of the page's own layer.

import { byId, element, main, texts, withQuery } from "./common.js";

/** `redraw` is called after `main.choice` has changed. */
export function offerChoices(redraw) {
  const choose = (change) => {
    main.choice = { ...main.choice, ...change };
    showLegend();
    redraw();
  };
  if (main.styles.length > 1) offerStyles(choose);
  if (main.times.length > 1) offerTimes(choose);
  showLegend();
}

function offerStyles(choose) {
  const list = byId("style");
  list.append(...main.styles.map(({ name, title }) => element("option", { value: name }, title)));
  list.onchange = () => choose({ style: list.value });
  list.hidden = false;
}

/** The last stop is every date, with the newest on top. */
function offerTimes(choose) {
  const panel = byId("time");
  const slider = panel.querySelector("input");
  const name = () => {
    const label = main.times[slider.value] ?? texts.newest;
    panel.querySelector("output").textContent = slider.ariaValueText = label;
  };
  slider.value = slider.max = main.times.length;
  slider.oninput = name;
  slider.onchange = () => choose({ time: main.times[slider.value] });
  name();
  panel.hidden = false;
}

function showLegend() {
  const items = main.classes.map(({ name, fill, stroke }) => {
    const swatch = element("i");
    Object.assign(swatch.style, { background: fill, borderColor: stroke });
    return element("p", {}, swatch, name);
  });
  if (main.legend) {
    const src = withQuery(main.legend, { style: main.choice?.style });
    items.push(element("img", { src, alt: texts.legend }));
  }
  byId("legend-items").replaceChildren(...items);
  byId("legend").hidden = !items.length && byId("style").hidden;
}
