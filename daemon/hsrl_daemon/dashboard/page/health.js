// A card for each housekeeping value that the station reports: its reading, its device's state, its trend.

import { Chart, axis, brokenLine, timeAxis } from "./charts.js";
import { element, find, fixed, reading } from "./dom.js";

const LEVELS = new Map([
  ["ok", "ok"],
  ["degraded", "warning"],
  ["offline", "critical"],
]);

function condition(name, { device }, status) {
  const state = status[`${device}_state`];
  if (name === "lock_error_mhz" && state !== "offline" && typeof status.locked === "boolean") {
    return status.locked ? ["locked", "ok"] : ["unlocked", "warning"];
  }
  if (name === "disk_free_bytes" && Number.isFinite(status.disk_free_fraction)) {
    const alarmed = String(status.alarms).includes("disk");
    return [`${fixed(100 * status.disk_free_fraction, 0)} %`, alarmed ? "critical" : "ok"];
  }
  return LEVELS.has(state) ? [state === "ok" ? "OK" : state, LEVELS.get(state)] : null;
}

export class Health {
  constructor(view, look) {
    Object.assign(this, { view, look });
    this.cards = Object.entries(look.trends).map(([name, trend]) => {
      const chart = new Chart(element("div", { className: "plot" }), view, { xaxis: "times" });
      const pill = element("span", { className: "pill" });
      const heading = element("div", { className: "heading" }, element("h2", {}, trend.label), pill);
      const node = element(
        "div",
        { className: "card tile", id: name, hidden: true },
        heading,
        element("p"),
        chart.node,
      );
      find("#health").append(node);
      return { name, trend, node, pill, chart };
    });
  }

  show(station, trends) {
    for (const { name, trend, node, pill } of this.cards) {
      const live = this.view.day ? null : station; // the present says nothing of an archived day
      const value = live?.housekeeping[name] ?? live?.status[name];
      const state = live && condition(name, trend, live.status);
      node.hidden = !state && !Number.isFinite(value) && !trends?.series[name].length;
      reading(node, fixed(Number.isFinite(value) ? value * trend.factor : NaN, trend.decimals), trend.unit);
      node.querySelector("p").hidden = !live;
      pill.hidden = !state;
      if (state) [pill.textContent, pill.dataset.level] = state;
    }
  }

  /** The mean, between fainter lines for the lowest and highest values. */
  *draw(trends) {
    const [start, end] = this.view.times;
    const { line: colour } = this.look.colours;
    for (const { name, trend, node, chart } of this.cards) {
      if (node.hidden) continue;
      const step = trends?.step_ms;
      const points = (trends?.series[name] ?? []).filter(
        ([time]) => time > start - step && time < end + step,
      );
      const line = (column) =>
        brokenLine(
          points.map((point) => [point[0], point[column]]),
          1.5 * step,
        );
      const extreme = { mode: "lines", line: { color: `${colour}40`, width: 1 }, hoverinfo: "skip" };
      const hovertemplate = `%{y:.${trend.decimals}f} ${trend.unit}<br>%{x}<extra></extra>`;
      const mean = {
        mode: points.length > 1 ? "lines" : "markers",
        line: { color: colour, width: 1.5 },
        hovertemplate,
      };
      // The axis spans at least a few of the last digit shown, so that a steady value looks steady.
      const [low, high] = [
        Math.min(...points.map((point) => point[1])),
        Math.max(...points.map((point) => point[3])),
      ];
      const pad = Math.max(0.1 * (high - low), 2 * 10 ** -trend.decimals);
      chart.draw(
        [
          { ...line(1), ...extreme },
          { ...line(3), ...extreme },
          { ...line(2), ...mean },
        ],
        {
          margin: { l: 44, r: 4, t: 6, b: 18 },
          xaxis: timeAxis(this.view, { nticks: 4, tickformat: "%H:%M", tickangle: 0, showgrid: false }),
          yaxis: axis({
            range: [low - pad, high + pad],
            visible: points.length > 0,
            nticks: 3,
            fixedrange: true,
            showline: false,
            ticks: "",
          }),
        },
      );
      yield;
    }
  }
}
