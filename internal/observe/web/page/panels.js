// The header, hosts, deciders and events.

import { badge, byId, clock, count, element, fill, matches, prose, setText, signs, tag } from "./parts.js";

const maxHosts = 40;

// verdict is the state and the words that sum up the cluster.
export function verdict(status) {
  const troubled = status.processes.filter((process) => !process.as_wanted);
  const absent = [...status.hosts, ...status.deciders].some((daemon) => daemon.state !== "up");
  if (!status.quorum) return ["crashed", "No quorum"];
  if (status.halted) return ["down", "Shut down"];
  if (status.applying) return ["starting", "Applying a definition"];
  if (troubled.length > 0) {
    const grave = troubled.some((process) => process.blocked || process.state === "crashed");
    return [grave ? "crashed" : "starting", `${count(troubled.length, "process", "processes")} not as wanted`];
  }
  return absent ? ["unknown", "Running; a host or decider is missing"] : ["up", "All as wanted"];
}

export function showSummary(status) {
  setText("cluster", status.cluster);
  setText("facts", `log entry ${status.index} · as ${status.from} sees it`);
  const links = status.broken_links.slice(0, 5).map((link) => `decider ${link.from} does not hear ${link.to}, though others do`);
  fill(byId("warnings"), [...status.warnings, ...links].map((words, i) => [words, i === 0 && !status.quorum]), ([words, grave]) =>
    element("p", grave ? "banner grave" : "banner", ...prose(words)));
  const tally = Object.keys(signs).map((state) => [state, status.processes.filter((process) => process.state === state).length]);
  fill(byId("tally"), tally.filter(([, number]) => number > 0), ([state, number]) => badge(state, `${number} ${state}`));
}

function drawDaemon({ name, state, detail, tags, reason }) {
  const drawn = element("li", "", element("b", "", name), badge(state),
    element("span", "detail", detail, ...tags.filter(Boolean).map(tag)), reason && element("div", "reason", ...prose(reason)));
  drawn.dataset.name = name;
  drawn.dataset.state = state;
  return drawn;
}

export function showHosts(status, view) {
  const running = new Map();
  for (const { host, pid } of status.processes) if (pid) running.set(host, (running.get(host) ?? 0) + 1);
  const sound = (host) => host.state === "up" && !host.reason;
  let hosts = status.hosts;
  if (hosts.length > maxHosts) {
    hosts = hosts.filter((host) => matches(view.filter, host.name, host.state)).sort((a, b) => sound(a) - sound(b)).slice(0, maxHosts);
  }
  const part = hosts.length < status.hosts.length ? `; ${hosts.length} shown, problems first` : "";
  setText("host-count", `${status.hosts.filter((host) => host.state === "up").length} of ${status.hosts.length} up${part}`);
  fill(byId("hosts"), hosts.map((host) => ({
    name: host.name, state: host.state, reason: host.reason, tags: [host.witness && "witness", host.drained && "drained"],
    detail: `${host.lease === "none" ? "no lease" : `lease ${host.lease}, epoch ${host.epoch}`} · runs ${running.get(host.name) ?? 0}`,
  })), drawDaemon);
}

export function showDeciders({ deciders, coordinator }) {
  const voting = deciders.filter((decider) => decider.state === "up").length;
  setText("votes", `${voting} of ${deciders.length} voting, ${Math.floor(deciders.length / 2) + 1} needed`);
  fill(byId("deciders"), deciders.map(({ name, state, reason, pid }) => ({
    name, state, reason, detail: pid ? `pid ${pid}` : "", tags: [name === coordinator && "coordinator"],
  })), drawDaemon);
}

function drawEvent(event) {
  const isNode = event.kind === "process" || event.kind === "app";
  const what = event.kind === "recovery" || !event.state ? tag(event.kind) : badge(event.state);
  const who = element("span", "who", element("b", "", !isNode && event.state && event.kind !== "recovery" && `${event.kind} `, event.name),
    event.host && element("span", "faint", ` on ${event.host}`));
  return element("li", event.state === "crashed" || event.state === "untrusted" ? "problem" : "",
    element("time", "", clock(event.time, true)), who, element("span", "", what), element("span", "words", ...prose(event.reason)));
}

export function showEvents(events, view) {
  const shown = events.filter((event) => matches(view.filter, event.name, event.host, event.state, event.reason));
  fill(byId("events"), shown.reverse(), drawEvent);
  byId("no-events").hidden = shown.length > 0;
}
