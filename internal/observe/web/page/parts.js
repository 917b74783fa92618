// The pieces that all views share. Text reaches the page only as text nodes.

export const signs = {
  up: "✓", starting: "▲", stopping: "▼", down: "○", crashed: "✕", untrusted: "⊘", unknown: "?", conflict: "≠",
};

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children.filter(Boolean));
  return made;
}

export function sign(state) {
  const made = element("i", "sign", signs[state]);
  made.setAttribute("aria-hidden", "true");
  return made;
}

export const badge = (state, words = state) => element("span", `badge is-${state}`, sign(state), words);

export const tag = (words) => element("span", "tag", words);

// prose sets the commands that a reason suggests as code.
export const prose = (text) => text.split(/`(coppice [^`]{1,40})`/).map((part, i) => (i % 2 ? element("code", "", part) : part));

export function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

const drawnFrom = new WeakMap();

// fill draws one child for each item, and leaves alone those whose item is the
// same as before, so that selection, focus and scrolling outlast an update.
export function fill(parent, items, draw) {
  const kept = new Map([...parent.children].map((child) => [drawnFrom.get(child), child]));
  const wanted = items.map((item) => {
    const key = JSON.stringify(item);
    const child = kept.get(key) ?? draw(item);
    kept.delete(key);
    drawnFrom.set(child, key);
    return child;
  });
  for (const child of kept.values()) child.remove();
  let next = parent.firstChild;
  for (const child of wanted) {
    if (child === next) next = next.nextSibling;
    else parent.insertBefore(child, next);
  }
}

const pad = (number, width = 2) => String(number).padStart(width, "0");

// clock shows a time in the viewer's zone, with its date unless that is today.
export function clock(time, precise = false) {
  if (!time) return "";
  const at = new Date(time);
  const day = at.toDateString() === new Date().toDateString() ? "" : `${pad(at.getMonth() + 1)}-${pad(at.getDate())} `;
  const fraction = precise ? `.${pad(at.getMilliseconds(), 3)}` : "";
  return `${day}${pad(at.getHours())}:${pad(at.getMinutes())}:${pad(at.getSeconds())}${fraction}`;
}

export const matches = (filter, ...fields) => fields.some((field) => field?.toLowerCase().includes(filter)) || !filter;

export const count = (number, one, many) => `${number} ${number === 1 ? one : many}`;
