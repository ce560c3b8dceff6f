// Text reaches the page only as text nodes, so a name can never become markup.

export const byId = (id) => document.getElementById(id);

export const element = (tag, ...rest) => filled(document.createElement(tag), ...rest);
export const shape = (tag, ...rest) => filled(document.createElementNS("http://www.w3.org/2000/svg", tag), ...rest);

function filled(node, attributes = {}, ...children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...children.filter((child) => child != null));
  return node;
}

// Screen readers announce every write, even of the same words.
export function setText(target, text) {
  const node = typeof target === "string" ? byId(target) : target;
  if (node.textContent !== text) node.textContent = text;
}

// Children that stay are not touched, so they keep their focus and are not laid out again.
export function setChildren(parent, children) {
  const kept = new Set(children);
  for (const child of [...parent.children]) if (!kept.has(child)) child.remove();
  children.forEach((child, index) => parent.children[index] === child || parent.insertBefore(child, parent.children[index]));
}

// Private windows may refuse storage. The page then works without a memory.
export function remembered(key, storage = "localStorage") {
  return {
    get() {
      try {
        return JSON.parse(window[storage].getItem(`larzeh.${key}`));
      } catch {
        return null;
      }
    },
    set(value) {
      try {
        window[storage].setItem(`larzeh.${key}`, JSON.stringify(value));
      } catch {
        // Not remembered.
      }
    },
  };
}
