// The token travels only in a header, so no other site can act through the operator's browser.

import { byId, remembered, setText } from "../common/dom.js";
import { getJson } from "../common/feed.js";
import { say } from "../common/language.js";

const token = remembered("token", "sessionStorage");
const operator = remembered("operator");

const linked = new URLSearchParams(location.hash.slice(1)).get("token");
if (linked) {
  token.set(linked);
  history.replaceState(null, "", location.pathname + location.search);
}

export async function ask(path, body) {
  const headers = { "Content-Type": "application/json" };
  if (token.get()) headers.Authorization = `Bearer ${token.get().replace(/[^!-~]/g, "?")}`;
  const options = body ? { method: "POST", body: JSON.stringify(body) } : {};
  return getJson(`api/operator/${path}`, { headers, ...options });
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

export function confirmAction(question, path, order, onDone) {
  setText("action-question", question);
  setText("action-error", "");
  byId("action-operator").value = operator.get() ?? "";
  byId("action-reason").value = "";
  byId("action-back").onclick = () => byId("dialog").close();
  byId("action").onsubmit = async (event) => {
    event.preventDefault();
    operator.set(byId("action-operator").value);
    byId("action-confirm").disabled = true;
    try {
      await ask(path, { ...order, operator: byId("action-operator").value, reason: byId("action-reason").value });
      byId("dialog").close();
      onDone();
    } catch (error) {
      setText("action-error", error.status === 401 ? say("wrongToken") : error.message);
    } finally {
      byId("action-confirm").disabled = false;
    }
  };
  byId("dialog").showModal();
}
