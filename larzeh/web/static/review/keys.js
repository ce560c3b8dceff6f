// One table of commands gives the keys, the buttons and the help.

import { byId, element } from "../common/dom.js";
import { say } from "../common/language.js";

const GLYPHS = { ArrowUp: "↑", ArrowDown: "↓", ArrowLeft: "←", ArrowRight: "→", Delete: "Del", Enter: "⏎", Escape: "Esc" };
const keycap = (key) => element("kbd", { dir: "ltr" }, key.split(/\+(?=.)/).map((part) => GLYPHS[part] ?? part).join("+"));

// A letter or a digit counts by its place on the keyboard if the layout is not a Latin one.
function keyOf({ key, code, ctrlKey, metaKey, shiftKey }) {
  const plain = /^[ -~]+$/.test(key) ? key : code.replace(/^(Key|Digit)/, "");
  const isSymbol = /^[^a-z]$/i.test(plain);
  const name = plain.length === 1 ? plain.toUpperCase() : plain;
  return [(ctrlKey || metaKey) && "Ctrl", shiftKey && !isSymbol && "Shift", name].filter(Boolean).join("+");
}

// `commands` maps a name to [its keys, what it does]. The name is also that of its phrase.
export function startKeys(commands, attempt) {
  const run = (name) => attempt(commands[name][1]);
  addEventListener("keydown", (event) => {
    if (document.querySelector("dialog[open]") || byId("panels").hidden || event.altKey) return;
    const { target, key } = event;
    if (target.matches("input, select")) return (key === "Escape" || key === "Enter") && target.blur();
    if (target.matches("button") && (key === "Enter" || key === " ")) return;
    const name = Object.keys(commands).find((each) => commands[each][0].includes(keyOf(event)));
    if (!name) return;
    event.preventDefault();
    // A key that is held down must not judge one event after another.
    if (!event.repeat || commands[name][2]?.repeats) run(name);
  });
  // After the mouse has used a control, the keys are the picker's again.
  addEventListener("click", ({ target, detail }) => {
    const button = target.closest("button");
    if (detail) button?.blur();
    if (button?.dataset.command) run(button.dataset.command);
  });
  addEventListener("change", ({ target }) => target.matches("select") && target.blur());
}

export function nameKeys(commands) {
  for (const button of document.querySelectorAll("[data-command]")) {
    const name = button.dataset.command;
    button.title = say(`command ${name}`);
    button.replaceChildren(say(`button ${name}`, {}, button.title), keycap(commands[name][0][0]));
  }
  const lines = Object.entries(commands).map(([name, [keys]]) => {
    return element("div", {}, element("dt", {}, keycap(keys[0])), element("dd", {}, say(`command ${name}`)));
  });
  byId("keys").replaceChildren(...lines);
}
