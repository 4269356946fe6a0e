// The newest bits, each as strong as the receiver is sure of it.
import { card, h, setText } from "./dom.js";
import { colour, key, surface } from "./plot.js";
import { plain } from "./units.js";

const KEPT = 2000;
const CELL = 20;
const SURE = 8; // the |llr| that is drawn in full: one error in 3,000

export function bitsPanel({ session }) {
  const canvas = h("canvas.bits", { role: "img", "aria-label": "The newest bits" });
  const [reading, keys] = [h("span.score"), key("sure", "doubtful", "wrong")];
  keys.lastChild.hidden = !session.simulation;
  let bits = [];
  const isWrong = ({ value, truth }) => truth === 1 - value;

  function draw() {
    const { pen, width, height } = surface(canvas);
    const [across, down] = [Math.max(Math.floor(width / CELL), 1), Math.floor(height / CELL)];
    const top = Math.max(Math.floor((bits.at(-1)?.row ?? 0) / across) - down + 1, 0);
    const pitch = width / across;
    pen.font = "600 12px ui-monospace, monospace";
    pen.textAlign = "center";
    for (const bit of bits.filter(({ row }) => row >= top * across)) {
      const [x, y] = [(bit.row % across) * pitch, (Math.floor(bit.row / across) - top) * CELL];
      const strength = Math.min(Math.abs(bit.llr ?? SURE) / SURE, 1);
      pen.globalAlpha = 0.08 + 0.82 * strength;
      pen.fillStyle = colour("estimate");
      pen.fillRect(x + 1, y + 1, pitch - 2, CELL - 2);
      pen.globalAlpha = 1;
      pen.fillStyle = colour(strength > 0.6 ? "card" : "text");
      pen.fillText(bit.value, x + pitch / 2, y + 14);
      if (!isWrong(bit)) continue;
      [pen.strokeStyle, pen.lineWidth] = [colour("bad"), 2];
      pen.strokeRect(x + 2, y + 2, pitch - 4, CELL - 4);
    }
    const expected = bits.reduce((sum, { llr }) => sum + 1 / (1 + Math.exp(Math.abs(llr))), 0);
    const facts = [
      Number.isFinite(expected) && `${plain(+expected.toFixed(1), 3)} errors expected`,
      session.simulation && `${bits.filter(isWrong).length} made`,
    ].filter(Boolean);
    const said = `In the last ${bits.length.toLocaleString("en")} bits: ${facts.join(", ")}`;
    setText(reading, bits.length && facts.length ? said : "");
  }

  return {
    element: card("bits", "Bits", null, canvas, h("footer", keys, reading)),
    draw,
    take({ outputs, first }) {
      const start = first["output/bits"];
      const fresh = Array.from(outputs["output/bits"]?.data ?? [], (value, n) => ({
        row: start + n,
        value,
        llr: outputs["output/llr"]?.data[n],
        truth: first["truth/bits"] === start ? outputs["truth/bits"].data[n] : null,
      }));
      if (fresh.length) bits = [...bits.filter(({ row }) => row < start), ...fresh].slice(-KEPT);
    },
    clear() {
      bits = [];
    },
  };
}
