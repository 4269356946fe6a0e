// The API's reference page.
import { client, persist } from "./connection.js";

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
