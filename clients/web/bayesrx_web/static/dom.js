// Building elements. Strings only ever become text nodes, so nothing from a user is markup.

/** `h("p.note", {title: "…"}, "text", child)`; an `on…` attribute is a listener. */
export function h(name, ...children) {
  const [tag, ...classes] = name.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.classList.add(...classes);
  if (tag === "button") element.type = "button";
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
    else if (value === true) element.setAttribute(key, "");
    else if (value !== false && value != null) element.setAttribute(key, value);
  }
  element.append(...children.flat().filter((child) => child || child === 0));
  return element;
}

/** Leaves equal text alone, so that a selection survives and a screen reader keeps quiet. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function card(name, title, ...children) {
  const [extras, ...body] = children;
  const head = h("header", h("h2", title), extras);
  return h("section.card", { "data-card": name, "aria-label": title }, head, ...body);
}

export function select(values, chosen, attributes = {}, label = String) {
  const options = values.map((v) =>
    h("option", { value: String(v), selected: v === chosen }, label(v)),
  );
  return h("select", attributes, options);
}

/** A row of buttons, of which one is pressed. */
export function switcher(label, values, choose) {
  const buttons = values.map((value) => h("button", { onclick: () => choose(value) }, value));
  const element = h("div.switch", { role: "group", "aria-label": label }, buttons);
  const show = (chosen) => {
    for (const [n, button] of buttons.entries()) button.ariaPressed = String(values[n] === chosen);
  };
  return { element, show };
}

/** A modal form. It closes once `submit` succeeds, and gives what that gave, or else undefined. */
export function dialog({ title, body, action, submit, place = () => false, ...style }) {
  const { required, danger, alone } = style;
  const problem = h("p.error", { role: "alert" });
  const go = h(danger ? "button.danger" : "button.primary", { type: "submit" }, action);
  const cancel = !required && !alone && h("button", { onclick: () => box.close() }, "Cancel");
  const form = h("form", h("h2", title), h("div.fields", body), h("footer", problem, cancel, go));
  const box = h("dialog", { "aria-label": title }, form);
  let answer;
  let busy = false;
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (busy) return;
    busy = true;
    for (const old of form.querySelectorAll(".error")) old.textContent = "";
    for (const old of form.querySelectorAll("[aria-invalid]")) old.ariaInvalid = null;
    try {
      answer = (await submit()) ?? true;
      box.close();
    } catch (error) {
      if (!place(error, form)) problem.textContent = error.message;
    }
    busy = false;
  });
  box.addEventListener("cancel", (event) => required && event.preventDefault());
  document.body.append(box);
  box.showModal();
  form.querySelector("input, select")?.focus(); // or a long form's scrolling box would take it
  return new Promise((resolve) => {
    box.addEventListener("close", () => {
      box.remove();
      resolve(answer);
    });
  });
}

export function tell(title, error) {
  const body = h("p", error.message.replaceAll("`", ""));
  return dialog({ title, body, action: "Close", submit() {}, alone: true });
}
