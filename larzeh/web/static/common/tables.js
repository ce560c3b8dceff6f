import { byId, element, setChildren, setText } from "./dom.js";
import { number, say } from "./language.js";

export const pill = (kind, text) => element("span", { class: `pill ${kind}` }, text);
export const name = (text) => element("bdi", {}, text ?? "–");
export const utc = (iso) => element("bdi", { dir: "ltr" }, iso.slice(0, 21).replace("T", " "));
export const figure = (title, value, digits = 0) => [title, (row) => number(value(row), digits), "number"];

const drawn = new Map();

function heading([title, , kind], sorting) {
  if (!sorting?.titles.includes(title)) return element("th", { class: kind }, title ? say(title) : "");
  const order = sorting.by === title && (sorting.descending ? "descending" : "ascending");
  const click = () => sorting.onSort(title, order !== "descending");
  return element("th", { class: kind, "aria-sort": order }, element("button", { click }, say(title)));
}

// A column is [the key of its title, what to show of a row, a class]. `sorting` names the titles that can be
// clicked. A row that has not changed is left alone, which keeps the reader's selection and focus.
export function fillTable(id, columns, rows, attributes = () => ({}), sorting = null) {
  const [heads, before] = [JSON.stringify([say("name"), sorting]), drawn.get(id)];
  if (heads !== before?.heads) {
    const titles = element("tr", {}, ...columns.map((column) => heading(column, sorting)));
    byId(id).replaceChildren(element("thead", {}, titles), element("tbody"));
  }
  const cells = (row) => columns.map(([, show, kind]) => element("td", { class: kind }, ...[show(row)].flat()));
  const lines = new Map();
  for (const row of rows) {
    const key = JSON.stringify([say("name"), row]);
    lines.set(key, before?.lines.get(key) ?? element("tr", attributes(row), ...cells(row)));
  }
  drawn.set(id, { heads, lines });
  const empty = element("tr", {}, element("td", { class: "empty", colspan: columns.length }, say("nothing")));
  setChildren(byId(id).tBodies[0], rows.length ? [...lines.values()] : [empty]);
}

// A pager holds its text, and then the buttons for the previous and the next page.
export function showPager(id, first, shown, all) {
  const [text, previous, next] = byId(id).children;
  setText(text, say("page", { first: number(first + Math.sign(shown)), last: number(first + shown), all: number(all) }));
  previous.disabled = first === 0;
  next.disabled = first + shown >= all;
}
