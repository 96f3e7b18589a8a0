// The view in the page's address, so that a link shows others what its sender saw.

import { DEFAULT } from "./view.js";

const TABS = ["sky", "signals", "calibration"];

const iso = (ms) => new Date(Math.round(ms / 1000) * 1000).toISOString().replace(".000", "");
const short = (value) => Number(value.toPrecision(4));

/** Two rising numbers from "low,high", or null. */
function pair(text, parse) {
  const ends = (text ?? "").split(",").map(parse);
  return ends.length === 2 && ends.every(Number.isFinite) && ends[0] < ends[1] ? ends : null;
}

export const isDay = (text) => /^[12]\d{3}-\d\d-\d\d$/.test(text) && iso(Date.parse(text) || 0).startsWith(text);

/** What makes no sense is left at its default. */
export function readAddress(look) {
  const query = new URLSearchParams(location.search);
  const positive = (name, most) => (query.get(name) > 0 && query.get(name) <= most ? +query.get(name) : DEFAULT[name]);
  const panels = query.get("panels")?.split(",");
  const limits = Object.entries(look.scales)
    .map(([field, { log }]) => [field, pair(query.get(field), parseFloat), log])
    .filter(([, ends, log]) => ends && (!log || ends[0] > 0));
  return {
    site: query.get("site"),
    tab: TABS.includes(query.get("tab")) ? query.get("tab") : "sky",
    day: isDay(query.get("day")) ? query.get("day") : null,
    hours: positive("hours", 24),
    top: positive("top", 20),
    zoomedTimes: pair(query.get("times"), Date.parse),
    zoomedHeights: pair(query.get("heights"), parseFloat),
    chosen: Date.parse(query.get("time")) || null,
    period: pair(query.get("mean"), Date.parse),
    panels: Object.keys(look.scales).filter((field) => panels?.includes(field) ?? true),
    limits: Object.fromEntries(limits),
  };
}

/** A link to share names its `site` and `day` even where the view leaves them open. */
export function addressOf(view, look, { site, day } = view) {
  const entries = {
    site,
    tab: view.tab === "sky" ? null : view.tab,
    day,
    hours: view.hours === DEFAULT.hours || day ? null : view.hours,
    top: view.top === DEFAULT.top ? null : view.top,
    times: view.zoomedTimes?.map(iso),
    heights: view.zoomedHeights?.map(short),
    time: view.chosen && iso(view.chosen),
    mean: view.period?.map(iso),
    panels: view.panels.length === Object.keys(look.scales).length ? null : view.panels,
    ...view.limits,
  };
  const query = new URLSearchParams(Object.entries(entries).filter(([, value]) => value != null));
  const address = new URL(location.pathname, location.href);
  address.search = String(query).replaceAll("%2C", ",").replaceAll("%3A", ":");
  return address.href;
}
