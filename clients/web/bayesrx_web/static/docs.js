// The API's reference page.
import { client, persist } from "./connection.js";

const usual = matchMedia("(prefers-color-scheme: light)").matches ? "light" : "dark";
const root = document.documentElement;
root.dataset.theme = localStorage.getItem("bayesrx-theme") ?? usual;
root.classList.toggle("dark-mode", root.dataset.theme === "dark"); // Swagger UI's name for it

globalThis.SwaggerUIBundle({
  dom_id: "#api",
  spec: await persist(() => client.request("GET", "openapi.json")),
  validatorUrl: null,
  defaultModelsExpandDepth: 0,
  requestInterceptor(request) {
    if (client.token) request.headers.Authorization = `Bearer ${client.token}`;
    return request;
  },
});
