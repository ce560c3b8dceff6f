// The dialog in which an operator signs a cancel or a mute.

import { byId, element, setText } from "../common/dom.js";
import { nameOf } from "../common/geography.js";
import { listed, say } from "../common/language.js";
import { ask, signature } from "../common/session.js";

// The sites and towns by which earthquakes are named.
export const places = [];
export const timeOf = ({ time }) => say("atUtc", { time: time.slice(11, 19) });

// `alert()` gives the newest that is known of it, with its own id.
export function cancelButton(alert, onDone) {
  const click = () => {
    const shown = alert();
    confirmAction(say("confirmCancel"), "cancel", { event: shown.id }, onDone);
    setText("action-target", listed(nameOf(shown, places), timeOf(shown)));
  };
  return element("button", { class: "danger", click }, say("cancelAlert"));
}

export function confirmAction(question, path, order, onDone) {
  setText("action-question", question);
  for (const id of ["action-target", "action-error"]) setText(id, "");
  byId("action").reset();
  byId("action-operator").value = signature.get() ?? "";
  byId("action-public").parentElement.hidden = path !== "cancel";
  byId("action-back").onclick = () => byId("dialog").close();
  byId("action").onsubmit = async (event) => {
    event.preventDefault();
    const [operator, reason, told] = ["operator", "reason", "public"].map((name) => byId(`action-${name}`).value.trim());
    signature.set(operator);
    byId("action-confirm").disabled = true;
    try {
      await ask(path, { ...order, operator, reason, ...(told && { public_reason: told }) });
      byId("dialog").close();
      onDone();
    } catch (error) {
      setText("action-error", error.status === 401 ? say("wrongToken") : error.status ? error.message : say("unknownOutcome"));
    } finally {
      byId("action-confirm").disabled = false;
    }
  };
  byId("dialog").showModal();
}
