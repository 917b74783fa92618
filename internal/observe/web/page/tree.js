// The tree of applications, each row with its line of the history matrix.

import { badge, byId, clock, element, fill, matches, prose, setText, sign, tag } from "./parts.js";

const pageRows = 100;
const maxIndent = 8;

// outline lists the rows to show. A tree that is longer than a page has its
// problems first and its healthy applications folded; a shorter one keeps the
// order in which it starts.
function outline(status, view) {
  const nodes = new Map([...status.apps, ...status.processes].map((node) => [node.name, node]));
  const large = nodes.size > pageRows;
  const choose = (names, inMatch) => {
    const chosen = names.flatMap((name) => {
      const node = nodes.get(name);
      const match = inMatch || matches(view.filter, name, node.host, node.members ? "" : node.state);
      const below = choose(node.members ?? [], match);
      return below.length > 0 || (match && !(view.problems && node.as_wanted)) ? [{ node, below }] : [];
    });
    return large ? chosen.sort((a, b) => a.node.as_wanted - b.node.as_wanted) : chosen;
  };
  const rows = [];
  const walk = (siblings, rails) => siblings.forEach(({ node, below }, i) => {
    const usual = !large || !node.as_wanted || view.filter !== "" || (!rails && siblings.length === 1);
    const open = view.open.get(node.name) ?? usual;
    const edge = rails ? [...rails, i < siblings.length - 1] : [];
    rows.push({ node, open, edge: edge.slice(-maxIndent) });
    if (open) walk(below, edge);
  });
  walk(choose(status.roots, false), null);
  return { rows, large };
}

// runs gives a node's states over the vectors, with equal neighbours joined.
function runs(name, { base, vectors }) {
  const own = (states) => (Object.hasOwn(states, name) ? states[name] : undefined);
  const all = [];
  for (const vector of vectors) {
    const state = own(vector.changes);
    if (state) all.push({ state, length: 1, time: vector.time, index: vector.index });
    else if (all.length > 0) all.at(-1).length++;
    else all.push({ state: own(base) ?? "unknown", length: 1 });
  }
  return all;
}

function drawRun({ state, length, time, index }) {
  const run = element("span", `run is-${state}`, sign(state));
  run.style.gridColumn = `span ${length}`;
  run.title = index ? `${state} from entry ${index} ${clock(time, true)}` : state;
  return run;
}

function drawName({ node, open, edge }) {
  const cell = element("div", "branch");
  edge.forEach((goesOn, level) => {
    const rail = element("i", goesOn ? "rail on" : "rail");
    if (level === edge.length - 1) {
      rail.classList.add("elbow");
      rail.classList.toggle("critical", node.critical);
      rail.title = node.critical ? "critical" : "not critical";
      rail.setAttribute("role", "img");
    }
    cell.append(rail);
  });
  const label = element(node.members ? "button" : "span", "label", node.name);
  label.title = node.name;
  if (node.members) {
    label.type = "button";
    label.setAttribute("aria-expanded", open);
  }
  cell.append(label);
  if (node.members && !open) cell.append(tag(String(node.members.length)));
  for (const [flag, words] of [[node.degraded, "degraded"], [node.paused, "paused"], [node.held, "held"]]) {
    if (flag) cell.append(tag(words));
  }
  return cell;
}

function drawRow(row) {
  const { node } = row;
  const timeline = element("div", "timeline", ...row.runs.map(drawRun));
  timeline.setAttribute("role", "img");
  timeline.setAttribute("aria-label", row.runs.map((run) => run.state).join(", then "));
  const words = [node.reason, node.status_text].filter(Boolean).join(" · ");
  const note = words && element("div", "reason", ...prose(words));
  const drawn = element("tr", node.as_wanted ? "" : "problem",
    element("td", "name", drawName(row)),
    element("td", "state", badge(node.state)),
    element("td", "host", node.host, node.movable && tag("movable")),
    element("td", "number", node.pid && String(node.pid)),
    element("td", node.restarts ? "number" : "number faint", node.members ? "" : String(node.restarts)),
    element("td", "since", clock(node.since)),
    element("td", "history", timeline, note));
  drawn.dataset.name = node.name;
  drawn.dataset.state = node.state;
  if (node.last_exit) drawn.children[4].title = `last ended: ${node.last_exit}`;
  return drawn;
}

// ticks label the vectors that come after a pause, the newest first where room is short.
function ticks(vectors) {
  const room = Math.ceil(vectors.length / 6);
  const all = [];
  for (let i = vectors.length - 1, free = vectors.length + room; i >= 0; i--) {
    const { time } = vectors[i];
    const pause = i === 0 || new Date(time) - new Date(vectors[i - 1].time) >= 1000;
    if (!time || !pause || i + room > free) continue;
    const late = i + room > vectors.length;
    all.push({ text: clock(time), late, at: i / vectors.length });
    free = late ? i - room : i;
  }
  return all;
}

function drawTick({ text, late, at }) {
  const tick = element("span", late ? "tick late" : "tick", text);
  tick.style.left = `${100 * at}%`;
  return tick;
}

export function showTree({ status, history }, view) {
  const { rows, large } = outline(status, view);
  view.page = Math.max(0, Math.min(view.page, Math.ceil(rows.length / pageRows) - 1));
  const first = view.page * pageRows;
  const shown = rows.slice(first, first + pageRows);
  const focused = document.activeElement?.closest("#tree tr")?.dataset.name;
  fill(byId("tree"), shown.map((row) => ({ ...row, runs: runs(row.node.name, history) })), drawRow);
  if (focused) [...byId("tree").rows].find((row) => row.dataset.name === focused)?.querySelector("button")?.focus({ preventScroll: true });
  fill(byId("axis"), ticks(history.vectors), drawTick);
  byId("no-rows").hidden = rows.length > 0;
  byId("pager").hidden = !large || rows.length === 0;
  setText("range", `Rows ${first + 1} to ${first + shown.length} of ${rows.length}, problems first`);
  byId("previous").disabled = first === 0;
  byId("next").disabled = first + pageRows >= rows.length;
}
