// uPlot and bare canvases, in the page's theme and at their container's size.
import { h } from "./dom.js";
import { plain } from "./units.js";
import uPlot from "./vendor/uplot/uPlot.esm.js";

export const GUTTER = 56; // pixels left of a plot, for its axis
export const MARGIN = 28;
const FONT = "11px system-ui, sans-serif";
const colours = new Map();
addEventListener("themechange", () => colours.clear());

export function colour(name) {
  if (!colours.has(name)) {
    colours.set(name, getComputedStyle(document.documentElement).getPropertyValue(`--${name}`));
  }
  return colours.get(name);
}

export function line(name, width, more = {}) {
  return { stroke: () => colour(name), width, points: { show: false }, pxAlign: 0, ...more };
}

function axis(label, more) {
  const values = (_, ticks) => ticks.map(label);
  const grid = { stroke: () => colour("grid"), width: 1 };
  return {
    stroke: () => colour("muted"),
    font: FONT,
    grid,
    ticks: { show: false },
    values,
    ...more,
  };
}

/** `show(data, xRange, yRange)` draws it. The element's `plot` is the uPlot, for the curious. */
export function chart(label, options, xLabel, xSpace = 72) {
  const element = h("div.chart", { role: "img", "aria-label": label });
  const ranges = { x: [0, 1], y: [0, 1] };
  const plot = new uPlot(
    {
      width: 300,
      height: 100,
      padding: [8, MARGIN, 0, 0],
      legend: { show: false },
      cursor: { show: false },
      scales: { x: { time: false, range: () => ranges.x }, y: { range: () => ranges.y } },
      axes: [
        axis(xLabel, { size: 24, space: xSpace }),
        axis((y) => plain(y, 7), { size: GUTTER, space: 20, gap: 4 }),
      ],
      ...options,
    },
    options.series.map(() => []),
    element,
  );
  element.plot = plot;
  const show = (data, x, y) => {
    Object.assign(ranges, { x, y });
    const size = { width: element.clientWidth, height: element.clientHeight };
    if (size.width && (size.width !== plot.width || size.height !== plot.height))
      plot.setSize(size);
    plot.setData(data);
  };
  return { element, plot, show };
}

/** A range that grows at once to hold the data and shrinks slowly, so that the axis keeps still. */
export function follow(range, low, high) {
  if (!(low <= high)) return range;
  const pad = (high - low) * 0.12 || Math.abs(high) * 0.1 || 0.5;
  const wanted = [low - pad, high + pad];
  if (!range || range[1] - range[0] > 12 * (wanted[1] - wanted[0])) return wanted;
  const eased = wanted.map((end, n) => range[n] + (end - range[n]) * 0.08);
  return [Math.min(eased[0], low - pad / 4), Math.max(eased[1], high + pad / 4)];
}

/** A cleared context that draws in CSS pixels. */
export function surface(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  return { pen, width, height };
}

export const key = (...names) =>
  h(
    "span.keys",
    names.map((name) => h("span.key", { "data-key-of": name }, name)),
  );
