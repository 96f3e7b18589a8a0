// Joins the feed to the parts of the page, and paces the drawing.

import { addressOf, readAddress } from "./address.js";
import { getJson } from "./api.js";
import { Calendar } from "./calendar.js";
import { Calibration } from "./calibration.js";
import { dragging, loadPlotly } from "./charts.js";
import { find } from "./dom.js";
import { Feed } from "./feed.js";
import { Health } from "./health.js";
import { showOverview, showVerdict } from "./overview.js";
import { Profile } from "./profile.js";
import { Signals } from "./signals.js";
import { Sky } from "./sky.js";
import { View } from "./view.js";

const POLL_MS = { sky: 1000, signals: 400, calibration: 1000 };
const PARTS = { sky: ["sky", "profile", "trends"], signals: ["signals"], calibration: ["calibration"] };
const DISCONNECTED = {
  level: "critical",
  condition: "disconnected",
  reasons: ["the dashboard's server does not answer; trying again"],
};

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

async function insist(attempt) {
  for (;;) {
    try {
      return await attempt();
    } catch {
      showVerdict(DISCONNECTED, feed.state?.station?.name);
      await pause(POLL_MS.sky);
    }
  }
}

const view = new View();
const feed = new Feed(view);
const look = await insist(() => getJson("look"));
Object.assign(view, readAddress(look));
const [sky, profile, health] = [new Sky(view, look), new Profile(view, look), new Health(view, look)];
const [calendar, signals, calibration] = [Calendar, Signals, Calibration].map((Part) => new Part(view, look));

const due = new Set(PARTS[view.tab]);
let drawing = false;

/** Lets the browser work between steps, and holds them while a zoom is dragged, which they would cancel. */
async function inSteps(steps) {
  const { tab } = view;
  do {
    await pause(0);
    while (dragging()) await pause(50);
  } while (view.tab === tab && !steps.next().done);
}

const DRAW = {
  sky: () => inSteps(sky.draw()),
  profile: async () => inSteps(profile.draw(await feed.selectedProfile().catch(() => null))),
  trends: () => inSteps(health.draw(feed.trends)),
  signals: () => inSteps(signals.draw()),
  calibration: () => calibration.fetchCurves().then(() => inSteps(calibration.draw())),
};

/** One drawing at a time; whatever is asked for meanwhile is drawn once, afterwards. */
async function redraw(...parts) {
  for (const part of parts) due.add(part);
  if (drawing || document.hidden) return;
  drawing = true;
  try {
    if (!window.Plotly) {
      // Starting Plotly takes longer than all the rest, so the pictures go on show first.
      if (view.tab === "sky") sky.paint();
      await new Promise(requestAnimationFrame);
      await insist(loadPlotly);
    }
    while (due.size) {
      for (const [part, draw] of Object.entries(DRAW)) {
        if (due.delete(part) && PARTS[view.tab].includes(part)) await draw();
      }
    }
  } catch (error) {
    reportError(error); // A plot that fails must not stop the banner.
  } finally {
    drawing = false;
  }
}

function showTab() {
  for (const button of find("#tabs").children) button.ariaPressed = button.value === view.tab;
  for (const main of document.querySelectorAll("main")) main.hidden = main.dataset.tab !== view.tab;
}

const redrawAll = () => redraw(...PARTS[view.tab]);
let wake = () => {};

view.addEventListener("change", () => {
  history.replaceState(null, "", addressOf(view, look));
  showTab();
  redrawAll();
  wake();
});
let resizing;
addEventListener("resize", () => {
  clearTimeout(resizing);
  resizing = setTimeout(redrawAll, 150);
});
addEventListener("scroll", () => redraw("signals"));
document.addEventListener("visibilitychange", redrawAll);
find("#stations").onchange = ({ target }) =>
  view.change({ site: target.value, day: null, chosen: null, period: null, zoomedTimes: null });
for (const button of find("#tabs").children) button.onclick = () => view.change({ tab: button.value });
addEventListener("pointerdown", ({ target }) => {
  for (const menu of document.querySelectorAll("details[open]")) menu.open = menu.contains(target);
}, { capture: true });

/** The parts that are out of date. Throws if the server does not answer. */
async function poll() {
  // Once a station is on show, another that turns up does not take its place.
  const news = await feed.poll(view.site ?? (view.latest && feed.state?.station?.name));
  const { station } = feed.state;
  if (view.tab === "signals") return (await signals.poll(station)) ? PARTS.signals : [];
  if (view.tab === "calibration") return (await calibration.poll(station)) ? PARTS.calibration : [];
  return [...(news.sky ? ["sky", "profile"] : []), ...(news.trends ? ["trends"] : [])];
}

showTab();
for (;;) {
  const changed = new Promise((resolve) => (wake = resolve));
  const parts = await insist(poll);
  const rest = pause(POLL_MS[view.tab]);
  showOverview(feed, view, look);
  calendar.show(feed.state.station);
  health.show(feed.state.station, feed.trends);
  // Waiting for the drawing lets a slow machine skip ahead instead of falling behind.
  await redraw(...parts);
  await Promise.race([rest, changed]);
}
