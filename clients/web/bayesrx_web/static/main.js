// The theme, the routes, and recordings that are dropped anywhere on the page.
import { client, persist, showLost } from "./connection.js";
import { h } from "./dom.js";
import { showHome } from "./home.js";
import { runRecording } from "./playback.js";
import { showSession } from "./session.js";

const main = document.querySelector("main");
const light = matchMedia("(prefers-color-scheme: light)");
const toggle = document.getElementById("theme");
const usualTheme = () => (light.matches ? "light" : "dark");

function applyTheme() {
  const theme = localStorage.getItem("bayesrx-theme") ?? usualTheme();
  document.documentElement.dataset.theme = theme;
  toggle.textContent = theme === "dark" ? "Light theme" : "Dark theme";
  dispatchEvent(new Event("themechange"));
}

toggle.addEventListener("click", () => {
  const theme = document.documentElement.dataset.theme === "dark" ? "light" : "dark";
  if (theme === usualTheme()) localStorage.removeItem("bayesrx-theme");
  else localStorage.setItem("bayesrx-theme", theme);
  applyTheme();
});
light.addEventListener("change", applyTheme);
applyTheme();

const receivers = await persist(client.receivers).catch((error) => {
  main.replaceChildren(h("p.notice", error.message));
  throw error;
});
let leaving = new AbortController();

function route() {
  leaving.abort();
  leaving = new AbortController();
  showLost(null);
  const id = /^#\/sessions\/(\w+)$/.exec(location.hash)?.[1];
  if (id) showSession(main, receivers, id, leaving.signal);
  else showHome(main, receivers, leaving.signal);
}

addEventListener("hashchange", () => {
  route();
  main.focus({ preventScroll: true });
  scrollTo(0, 0);
});
route();

addEventListener("dragover", (event) => {
  if (!event.dataTransfer.types.includes("Files")) return;
  event.preventDefault();
  document.body.classList.add("dropping");
});
addEventListener("dragleave", () => document.body.classList.remove("dropping"));
addEventListener("drop", (event) => {
  document.body.classList.remove("dropping");
  if (!event.dataTransfer.files.length) return;
  event.preventDefault();
  runRecording(receivers, [...event.dataTransfer.files]);
});
