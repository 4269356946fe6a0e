// A simulation's emblem: a drawing of the sort of output that its receiver gives.

function shape(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

const scatter = (n) => Math.abs(Math.sin(n * 12.9898) * 43758.5453) % 1;
const times = (count, make) => Array.from({ length: count }, (_, n) => make(n));

function trace(count, height, margin) {
  const at = (n, side) => `${(n * 240) / (count - 1)},${40 - height(n) + side * margin(n)}`;
  const band = [...times(count, (n) => at(n, 1)), ...times(count, (n) => at(n, -1)).reverse()];
  return [
    shape("polygon", { points: band.join(" "), opacity: 0.22 }),
    shape("polyline", { points: times(count, (n) => at(n, 0)).join(" ") }),
  ];
}

function dot(n) {
  const [radius, angle] = [5 * Math.sqrt(-2 * Math.log(scatter(n + 1))), 6.28 * scatter(n + 900)];
  const cx = (n & 1 ? 140 : 100) + radius * Math.cos(angle);
  const cy = (n & 2 ? 60 : 20) + radius * Math.sin(angle);
  return shape("circle", { cx, cy, r: 1.2, opacity: 0.7 });
}

function bit(n) {
  const sure = 0.15 + 0.85 * scatter(n + 40) ** 0.6;
  const [height, up] = [32 * sure, scatter(n + 7) > 0.5];
  const y = up ? 39 - height : 41;
  return shape("rect", { x: 3 + n * 8.4, y, width: 6, height, rx: 1.5, opacity: sure });
}

export function sketch(outputs) {
  const voice = (n) => Math.sin(n / 38) ** 2 * (17 * Math.sin(n / 3) + 9 * Math.sin(n / 1.5));
  let parts = trace(
    30,
    (n) => 44 * scatter(n + 3) - 22,
    (n) => 4 + 8 * scatter(n + 70),
  );
  if (outputs.baseband) parts = times(260, dot);
  else if (outputs.audio) parts = trace(240, voice, () => 8);
  else if (outputs.bits && !outputs.state) parts = times(28, bit);
  return shape("svg", { viewBox: "0 0 240 80", "aria-hidden": "true" }, ...parts);
}
