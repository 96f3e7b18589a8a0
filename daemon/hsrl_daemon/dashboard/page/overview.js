// The words on the page: header, banner, the latest block's numbers, events and footer.

import { blockTime, duration, element, find, fixed, flagNames, reading, stamp, words } from "./dom.js";

const OUTDATED = ["offline", "stale", "unknown", "disconnected"];

/** Rebuild a list only when it changes, so that an open menu or a selection in it survives. */
function fill(node, items, build) {
  const key = JSON.stringify(items);
  if (node.shown !== key) node.replaceChildren(...items.map(build));
  node.shown = key;
}

export function showVerdict({ level, condition, reasons }, site = null) {
  const [pill, banner] = [find("#condition"), find("#banner")];
  const outdated = OUTDATED.includes(condition);
  const explanation = reasons.join("; ").replace(/^./, (first) => first.toUpperCase());
  pill.textContent = banner.firstChild.textContent = words(condition);
  pill.dataset.level = banner.dataset.level = level;
  banner.lastChild.textContent = `${explanation}.${outdated && site ? " What you see may be out of date." : ""}`;
  banner.hidden = reasons.length === 0;
  document.body.classList.toggle("outdated", outdated);
  document.title = [level === "ok" ? "" : words(condition).toUpperCase(), site, "hsrl"]
    .filter(Boolean)
    .join(" · ");
}

function showStations({ stations, station }) {
  const menu = find("#stations");
  const choices = stations.map(({ name, level, condition }) => [
    name,
    level === "ok" ? name : `${name} (${words(condition)})`,
  ]);
  fill(menu, choices, ([value, text]) => element("option", { value }, text));
  if (menu.value !== station?.name) menu.value = station?.name;
  menu.hidden = stations.length < (station ? 2 : 1);
  find("#site").hidden = !menu.hidden;
  find("#site").textContent = station?.name ?? "hsrl";
}

function showLatest(block, station, look) {
  const flags = block ? flagNames(block.block_quality, look.block_quality) : "";
  // The age counts from when the block was made, which for a backlog of files is long after its time.
  const { block_age_s: age, clock_speed: speed } = station?.status ?? {};
  const lag = (station?.now - block?.end) / 1000 - age;
  const current = !OUTDATED.includes(station?.verdict.condition) && Number.isFinite(age) && lag < 3600 + 60 * (speed || 1);
  const when = current
    ? `${duration(station.status.block_age_s)} ago`
    : block && blockTime(block).slice(0, 10);
  const tile = (name, value, unit, note) => {
    reading(find(name), value, unit);
    Object.assign(find(`${name} small`), {
      textContent: block ? note : "no block yet",
      title: block ? note : "",
    });
  };
  const flagged = block?.grade === "flagged";
  const absent = flagged ? "not measured" : "none found";
  const found = flagged ? "from a flagged block" : "above the lidar";
  const height = (name, km) => tile(name, fixed(km, 2), "km", km === null ? absent : found);
  tile(
    "#tile-block",
    block ? blockTime(block).slice(11) : "–",
    "UTC",
    flagged ? `flagged: ${flags}` : [when, flags].filter(Boolean).join(" · "),
  );
  tile(
    "#tile-depth",
    fixed(block?.optical_depth, 3),
    "",
    block?.optical_depth === null ? "not measured" : "cloud-screened",
  );
  height("#tile-cloud", block?.cloud_base_km);
  height("#tile-layer", block?.boundary_layer_km);
  find("#tile-block").classList.toggle("flagged", flagged);
}

function eventRow({ time, kind, name, severity, message }) {
  const className = severity === "error" ? "error" : kind === "alarm" || severity === "warning" ? "warning" : "";
  const text = element(
    "span",
    {},
    element("b", {}, `${kind === "alarm" ? "Alarm: " : ""}${words(name)} `),
    message,
  );
  return element(
    "li",
    { className },
    element("time", {}, time === null ? "earlier" : stamp(time).slice(5, 16)),
    text,
  );
}

/** Events are not retained, so an alarm from before the dashboard started is known only from the status. */
function recentEvents({ events, status }) {
  const names = String(status.alarms ?? "").split(",");
  const unheard = names.filter((name) => name && !events.some((event) => event.name === name));
  const earlier = (name) => ({
    time: null,
    kind: "alarm",
    name,
    severity: status.alarm_severity,
    message: status[`alarm_${name}_message`] ?? "is in force",
  });
  return [...unheard.map(earlier), ...events];
}

function showFooter({ station, archive_problem: archiveProblem, memory_problem: memoryProblem }) {
  const { version, uptime_s: uptime, queued_blocks: queued } = station?.status ?? {};
  const notes = [
    version && `hsrl ${version}`,
    uptime > 0 && `running for ${duration(uptime)}`,
    queued > 0 && `${queued} blocks waiting to be sent`,
    station?.unreadable && `${station.unreadable} unreadable messages ignored`,
    archiveProblem && `archive: ${archiveProblem}`,
    memoryProblem,
    "Times are UTC; heights are above the lidar. Drag to zoom, double-click to zoom out.",
  ];
  find("footer").textContent = notes.filter(Boolean).join(" · ");
}

export function showOverview({ state, dayEvents }, view, look) {
  const { station } = state;
  const { simulated, clock_speed: speed } = station?.status ?? {};
  const nobody =
    state.broker_problem ??
    (state.stations.length
      ? "this station has not reported"
      : `no station has reported yet${state.archive_problem ? ` (${state.archive_problem})` : ""}`);
  showVerdict(
    station?.verdict ?? { level: "unknown", condition: "unknown", reasons: [nobody] },
    station?.name,
  );
  showStations(state);
  find("#simulated").hidden = simulated !== true;
  find("#simulated span").textContent = speed > 1 ? `, up to ${Math.round(speed)}× speed` : "";
  find("#clock").textContent = station?.now ? `${stamp(station.now).slice(0, 16)} UTC` : "";
  // The numbers of an archived day are those of the block on show, and must not pass for the present.
  find("#tile-block h2").textContent = view.loadedDay ? "Block" : "Latest block";
  showLatest(view.loadedDay ? view.selected : view.latest, view.loadedDay ? null : station, look);
  fill(find("#events ol"), dayEvents ?? (station ? recentEvents(station) : []), eventRow);
  document.body.classList.toggle("archived", Boolean(view.loadedDay));
  showFooter(state);
}
