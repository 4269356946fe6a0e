// The first page: simulations, a place for a recording, and the sessions.
import { linkTo } from "./actions.js";
import { client, persist } from "./connection.js";
import { h, tell } from "./dom.js";
import { runRecording } from "./playback.js";
import { sessionList } from "./session-list.js";
import { sketch } from "./sketch.js";

let starting = false;

export async function simulate(kind, button) {
  if (starting) return;
  starting = true;
  button.ariaBusy = "true";
  try {
    location.hash = linkTo((await client.simulate(kind)).id);
  } catch (error) {
    tell("The simulation did not start", error);
  }
  starting = false;
  button.ariaBusy = null;
}

export async function showHome(main, receivers, signal) {
  document.title = "bayesrx";
  const [tiles, chips] = [h("div.tiles"), h("div.chips")];
  const picker = h("input", { type: "file", multiple: true, hidden: true });
  picker.addEventListener("change", () => {
    if (picker.files.length) runRecording(receivers, [...picker.files]);
    picker.value = "";
  });
  main.replaceChildren(
    h(
      "div.hero",
      h("h1", "See what the receiver believes"),
      h("p", "Every estimate comes with its own margin. Pick a signal, then turn up the noise."),
    ),
    tiles,
    chips,
    h(
      "div.drop",
      h("p", h("strong", "Drop a recording here"), " WAV, SigMF, or raw samples such as .cu8"),
      h("button", { onclick: () => picker.click() }, "Choose a recording"),
      picker,
    ),
    sessionList(receivers, signal),
  );
  for (const { kind, title, level } of (await persist(client.simulations, signal)) ?? []) {
    const { schema, outputs } = receivers.find((each) => each.kind === kind);
    const about = schema.description?.split("\n")[0];
    const onclick = ({ currentTarget }) => simulate(kind, currentTarget);
    const attributes = { onclick, "data-simulate": kind };
    if (level) {
      const words = [h("span.kind", kind), h("strong", title), h("span.hint", about)];
      tiles.append(h("button.tile", attributes, sketch(outputs), words));
    } else {
      if (!chips.firstChild) chips.append(h("span.hint", "Or a filter:"));
      chips.append(h("button.chip", { ...attributes, title: `${title}. ${about}` }, kind));
    }
  }
}
