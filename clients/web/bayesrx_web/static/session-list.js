// The live list of sessions. Rows are changed in place, so that the keyboard's focus stays.
import { createSession, deleteSession, linkTo, resetSession, retuneSession } from "./actions.js";
import { client, persist, sleep } from "./connection.js";
import { card, h, setText } from "./dom.js";
import { verdict } from "./health.js";
import { duration, scaled } from "./units.js";

const PAGE = 25;
const COLUMNS = ["Session", "Kind", "Rate", "Taking", "Lock", "Latency p50 / p99", "Actions"];

function row(receivers, first) {
  let [session, seen] = [first, null];
  const [rate, taking, latency, lock] = [h("td"), h("td"), h("td"), h("span.badge")];
  const action = (name, act) =>
    h("button.quiet", { onclick: () => act(session), "aria-label": `${name} ${first.id}` }, name);
  const element = h(
    "tr",
    h("td", h("a.id", { href: linkTo(first.id) }, first.id)),
    h("td", h("span.kind", first.receiver.kind)),
    [rate, taking, h("td", lock), latency],
    h(
      "td.actions",
      action("Retune", (now) => retuneSession(receivers, now)),
      action("Reset", resetSession),
      action("Delete", deleteSession),
    ),
  );
  for (const [n, cell] of [...element.children].entries()) cell.dataset.label = COLUMNS[n];
  const update = (now) => {
    const speed =
      seen && ((now.next_index - session.next_index) * 1e3) / (performance.now() - seen);
    [session, seen] = [now, performance.now()];
    const { p50, p99 } = now.latency_us;
    const { word, tone } = verdict(receivers, now);
    setText(rate, scaled(now.input.sample_rate, "S/s"));
    setText(taking, speed > 0 ? scaled(speed, "S/s", 2) : now.writer ? "connected" : "idle");
    setText(latency, p50 ? `${duration(p50 / 1e6)} / ${duration(p99 / 1e6)}` : "–");
    setText(lock, word);
    lock.dataset.tone = tone;
  };
  return { element, update };
}

export function sessionList(receivers, signal) {
  const [rows, body, pages] = [new Map(), h("tbody"), [""]];
  const head = h(
    "thead",
    h(
      "tr",
      COLUMNS.map((name) => h("th", { scope: "col" }, name)),
    ),
  );
  const table = h("table", { hidden: true }, head, body);
  const empty = h("p.empty", "No sessions yet. Those that your programs open appear here too.");
  let next = null;
  const turn = (change) => () => {
    change();
    refresh();
  };
  const back = h("button", { hidden: true, onclick: turn(() => pages.pop()) }, "Older");
  const forth = h("button", { hidden: true, onclick: turn(() => pages.push(next)) }, "Newer");

  async function refresh() {
    const after = pages.at(-1);
    const page = await persist(() => client.sessions(after, PAGE), signal);
    if (!page || after !== pages.at(-1)) return;
    for (const [id, { element }] of rows) {
      if (!page.sessions.some((each) => each.id === id) && rows.delete(id)) element.remove();
    }
    for (const session of page.sessions) {
      if (!rows.has(session.id)) {
        rows.set(session.id, row(receivers, session));
        body.append(rows.get(session.id).element);
      }
      rows.get(session.id).update(session);
    }
    next = page.next;
    [table.hidden, empty.hidden] = [!rows.size, rows.size > 0];
    [back.hidden, forth.hidden] = [pages.length < 2, !next];
  }

  async function create() {
    const session = await createSession(receivers);
    if (session) location.hash = linkTo(session.id);
  }

  (async () => {
    for (; !signal.aborted; await sleep(1000)) if (!document.hidden) await refresh();
  })();
  const buttons = [back, forth, h("button.primary", { onclick: create }, "New session")];
  return card("sessions", "Sessions", buttons, table, empty);
}
