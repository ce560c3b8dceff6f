// The token travels only in a header, so no other site can act through the operator's browser.

import { byId, remembered, setText } from "./dom.js";
import { getJson } from "./feed.js";
import { say } from "./language.js";

const token = remembered("token", "sessionStorage");
export const signature = remembered("operator");

const linked = new URLSearchParams(location.hash.slice(1)).get("token");
if (linked) {
  token.set(linked);
  history.replaceState(null, "", location.pathname + location.search);
}

// A page names its part of the API in its body's data-api.
export function ask(path, body, read = getJson) {
  const headers = { "Content-Type": "application/json" };
  if (token.get()) headers.Authorization = `Bearer ${token.get().replace(/[^!-~]/g, "?")}`;
  const options = body ? { method: "POST", body: JSON.stringify(body) } : {};
  return read(`${document.body.dataset.api}/${path}`, { headers, ...options });
}

export function startSignIn(onToken) {
  byId("sign-in").addEventListener("submit", (event) => {
    event.preventDefault();
    token.set(byId("sign-in-token").value.trim());
    onToken();
  });
}

export function showSignIn(needed) {
  byId("sign-in").hidden = !needed;
  byId("panels").hidden = needed;
  setText("sign-in-error", needed && token.get() ? say("wrongToken") : "");
}
