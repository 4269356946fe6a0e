// The newest bits, each as strong as the receiver is sure of it.
import { card, h, setText } from "./dom.js";
import { colour, key, surface } from "./plot.js";
import { plain } from "./units.js";

const KEPT = 2000;
const CELL = 20;
const SURE = 8; // the |llr| that is drawn in full: one error in 3,000
const [BLANK, BLANK_RUN] = [0.01, 8]; // a run of such |llr| is silence, and would bury a burst
const BREAK = 3; // empty cells, where bits are left out

export function bitsPanel({ session }) {
  const canvas = h("canvas.bits", { role: "img", "aria-label": "The newest bits" });
  const [reading, keys] = [h("span.score"), key("sure", "doubtful", "wrong")];
  keys.lastChild.hidden = !session.simulation;
  const silence = h("span.hint");
  let [bits, blanks] = [[], 0];
  const isWrong = ({ value, truth }) => truth === 1 - value;

  function draw() {
    const { pen, width, height } = surface(canvas);
    const [across, down] = [Math.max(Math.floor(width / CELL), 1), Math.floor(height / CELL)];
    const top = Math.max(Math.floor((bits.at(-1)?.cell ?? 0) / across) - down + 1, 0);
    const pitch = width / across;
    pen.font = "600 12px ui-monospace, monospace";
    pen.textAlign = "center";
    for (const bit of bits.filter(({ cell }) => cell >= top * across)) {
      const [x, y] = [(bit.cell % across) * pitch, (Math.floor(bit.cell / across) - top) * CELL];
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
    const said = `Of ${bits.length.toLocaleString("en")} bits: ${facts.join(", ")}`;
    setText(reading, bits.length && facts.length ? said : "");
    const quiet = `no signal in the last ${blanks.toLocaleString("en")} bits`;
    setText(silence, blanks >= BLANK_RUN ? quiet : "");
  }

  function add(bit) {
    blanks = Math.abs(bit.llr) < BLANK ? blanks + 1 : 0;
    if (blanks === BLANK_RUN) bits.splice(1 - BLANK_RUN);
    if (blanks >= BLANK_RUN) return;
    const last = bits.at(-1);
    bits.push({ ...bit, cell: last ? last.cell + 1 + BREAK * (bit.row !== last.row + 1) : 0 });
  }

  return {
    element: card("bits", "Bits", silence, canvas, h("footer", keys, reading)),
    draw,
    take({ outputs, first }) {
      const start = first["output/bits"];
      const fresh = Array.from(outputs["output/bits"]?.data ?? [], (value, n) => ({
        row: start + n,
        value,
        llr: outputs["output/llr"]?.data[n],
        truth: first["truth/bits"] === start ? outputs["truth/bits"].data[n] : null,
      }));
      fresh.forEach(add);
      bits = bits.slice(-KEPT);
    },
    clear() {
      [bits, blanks] = [[], 0];
    },
  };
}
