// Polls the overview while the page is visible, and says when that fails.

import { badge, byId, clock, element, fill, setText, sign, signs } from "./parts.js";
import { showDeciders, showEvents, showHosts, showSummary, verdict } from "./panels.js";
import { showTree } from "./tree.js";

const pollMillis = 1000;
const patienceMillis = 5000;

// view is what the viewer has chosen; open holds the applications folded or unfolded by hand.
const view = { filter: "", problems: false, page: 0, open: new Map() };
let overview, tag, heardAt;

function show() {
  if (!overview) return;
  showSummary(overview.status);
  showTree(overview, view);
  showHosts(overview.status, view);
  showDeciders(overview.status);
  showEvents(overview.events, view);
}

function showFreshness(fault) {
  const [state, words] = fault ? ["unknown", "Stale"] : verdict(overview.status);
  fill(byId("verdict"), [[state, words]], () => badge(state, words));
  document.title = `${signs[state]} ${words} · ${overview?.status.cluster ?? "Coppice"}`;
  document.body.classList.toggle("stale", Boolean(fault));
  byId("stale").hidden = !fault;
  setText("stale", fault ? `This page is stale: ${fault}. ${heardAt ? `It shows the cluster as of ${clock(heardAt)}, and` : "It"} keeps trying.` : "");
  setText("pulse", fault ? "not live" : `live ${clock(heardAt)}`);
}

async function refresh() {
  const response = await fetch("overview.json", {
    headers: tag ? { "If-None-Match": tag } : {}, signal: AbortSignal.timeout(patienceMillis),
  }).catch(() => {
    throw new Error("its server does not answer");
  });
  if (response.ok) {
    overview = await response.json();
    show();
    tag = response.headers.get("ETag");
  } else if (response.status !== 304) {
    throw new Error((await response.text()).trim().slice(0, 200) || `HTTP ${response.status}`);
  }
  heardAt = Date.now();
}

async function poll() {
  for (;;) {
    await refresh().then(() => showFreshness(), (error) => showFreshness(error.message));
    // A large cluster's overview costs its decider more.
    await new Promise((done) => setTimeout(done, pollMillis + (overview?.status.processes.length ?? 0)));
    if (document.hidden) {
      showFreshness("it was in the background");
      await new Promise((done) => document.addEventListener("visibilitychange", done, { once: true }));
    }
  }
}

function on(id, type, change) {
  byId(id).addEventListener(type, (event) => {
    change(event.target);
    show();
  });
}

on("filter", "input", (input) => Object.assign(view, { filter: input.value.trim().toLowerCase(), page: 0, open: new Map() }));
on("problems", "change", (box) => Object.assign(view, { problems: box.checked, page: 0, open: new Map() }));
on("previous", "click", () => view.page--);
on("next", "click", () => view.page++);
on("tree", "click", (target) => {
  if (target.matches("button")) view.open.set(target.closest("tr").dataset.name, target.getAttribute("aria-expanded") !== "true");
});
byId("legend").append(...Object.keys(signs).filter((state) => state !== "conflict").map((state) =>
  element("span", "", element("span", `run is-${state}`, sign(state)), state)));
poll();
