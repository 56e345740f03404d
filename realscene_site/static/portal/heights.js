// A height as the readout shows it: on the layer's own datum, and above the ellipsoid.

import { texts } from "./common.js";

/** Rows for a height of the data, or with `isDrawn` for one that was picked in the 3D view. */
export function heightRows({ heights }, position, metres, isDrawn = false) {
  const written = (value) => `${value.toFixed(1)} m`;
  if (!heights) return { [texts.elevation]: written(metres) };
  if (heights.datum === "ellipsoid") return { [texts.ellipsoidal]: written(metres) };
  const own = `${texts.elevation} (${heights.label})`;
  if (!heights.geoid) return { [own]: written(metres) };
  const lift = between(heights.geoid, position);
  const derived = (heights.isExact ? "" : "≈ ") + written(isDrawn ? metres - lift : metres + lift);
  return {
    [own]: isDrawn ? derived : written(metres),
    [texts.ellipsoidal]: isDrawn ? written(metres) : derived,
  };
}

function between({ extent, values }, position) {
  const last = values.length - 1;
  const [x, y] = [0, 1].map((axis) => {
    const share = (position[axis] - extent[axis]) / (extent[axis + 2] - extent[axis] || 1);
    return Math.min(Math.max(share, 0), 1) * last;
  });
  const [column, row] = [x, y].map((place) => Math.min(Math.floor(place), last - 1));
  const along = (line) => line[column] + (line[column + 1] - line[column]) * (x - column);
  return along(values[row]) + (along(values[row + 1]) - along(values[row])) * (y - row);
}
