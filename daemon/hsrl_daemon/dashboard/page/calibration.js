// The calibration history, the curves of one calibration, and the last line search.

import { getJson } from "./api.js";
import { Chart, axis, label } from "./charts.js";
import { element, find, stamp, words } from "./dom.js";

const REFRESH_MS = 10000;
const MARGIN = { l: 58, r: 10, t: 6, b: 36 };
const PALETTE = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#332288", "#56b4e9"];
const ROWS = 200;

/** The curves that serve as an axis. Each other curve is drawn against the last of these before it. */
const isAxis = (name) => /_(ghz|m|c|s|deg)$/.test(name);
const AXES = {
  frequency_ghz: "Frequency from the laser's (GHz)",
  step_offset_ghz: "Step of the laser (GHz)",
};

/** Names come from files, and Plotly would render markup in them. */
const plain = (name) => words(name).replace(/[^\w ]/g, "");
const sentence = (name) => words(name).replace(/^./, (first) => first.toUpperCase());
const minute = (ms) => stamp(ms).slice(0, 16);

function groupCurves(curves) {
  const groups = [];
  for (const [name, values] of Object.entries(curves)) {
    if (isAxis(name)) groups.push({ name, x: values, curves: [] });
    else {
      const group = groups.findLast(({ x }) => x.length === values.length);
      if (group) group.curves.push([name, values]);
      else groups.push({ name: "point", x: values.map((_, index) => index), curves: [[name, values]] });
    }
  }
  return groups.filter((group) => group.curves.length);
}

export class Calibration {
  #held = { site: null, at: -Infinity, text: null };
  #answer = null;
  #constantsDrawn = null;
  #chosen = null; // a record's number; null is the latest scan
  #curves = { key: null, groups: [] };

  constructor(view, look) {
    Object.assign(this, { view, look });
    this.search = new Chart(find("#line-search .plot"), view);
  }

  get #record() {
    const records = this.#answer?.records ?? [];
    const scan = records.findLast(({ procedure }) => procedure === "iodine_scan");
    return records.find(({ number }) => number === this.#chosen) ?? scan ?? records.at(-1);
  }

  /** Tells whether anything has changed. */
  async poll(station) {
    const [held, site] = [this.#held, station?.name];
    if (site === held.site && this.#answer && performance.now() - held.at < REFRESH_MS) return false;
    this.#answer = station && (await getJson("calibrations", { site }));
    this.#held = { site, at: performance.now(), text: JSON.stringify([site, this.#answer]) };
    return this.#held.text !== held.text;
  }

  async fetchCurves() {
    const number = this.#record?.number;
    const key = `${this.#held.site} ${number}`;
    if (key === this.#curves.key) return;
    const curves = number === undefined ? null : await getJson("curves", { number }).catch(() => null);
    this.#curves = { key, groups: groupCurves(curves ?? {}) };
  }

  *draw() {
    find("#no-calibrations").hidden = Boolean(this.#answer);
    find("#calibrations").hidden = !this.#answer;
    if (!this.#answer) return;
    this.#drawTable();
    this.#drawLineSearch();
    yield;
    yield* this.#drawCurves();
    yield* this.#drawConstants();
  }

  #choose(number) {
    this.#chosen = number;
    this.view.change({});
  }

  #drawTable() {
    const rows = this.#answer.records.slice(-ROWS).map(({ number, time, procedure, accepted, message }) => {
      const pressed = { ariaPressed: number === this.#record.number, onclick: () => this.#choose(number) };
      return element(
        "li",
        { className: accepted ? "" : "warning" },
        element("button", pressed, minute(time)),
        element("span", {}, element("b", {}, `${sentence(procedure)}${accepted ? "" : ", refused"} `), message),
      );
    });
    find("#history ol").replaceChildren(...rows.reverse());
  }

  #drawLineSearch() {
    const search = this.#answer.line_search;
    const found = search?.line_c != null;
    const note = find("#line-search .note");
    this.search.node.hidden = !search;
    note.classList.toggle("flagged", Boolean(search) && !found);
    note.textContent = !search
      ? "The service has made no line search. Without a seed laser of its own, it makes none."
      : `${minute(search.time)} UTC: line 1109 ${found ? `is at ${search.line_c.toFixed(4)} °C` : "was not found"}.`;
    if (!search) return;
    const line = { type: "line", yref: "paper", y0: 0, y1: 1, x0: search.line_c, x1: search.line_c };
    this.search.draw(
      search.sweeps.map(({ temperature_c: x, ratio: y }, index) => ({
        x,
        y,
        name: `Sweep ${index + 1}`,
        mode: "lines+markers",
        marker: { size: 3 },
        line: { color: PALETTE[index % PALETTE.length], width: 1.2 },
      })),
      {
        margin: MARGIN,
        shapes: found ? [{ ...line, line: { color: this.look.colours.flagged, width: 1, dash: "dash" } }] : [],
        xaxis: axis({ fixedrange: true, title: label("Seed laser (°C)") }),
        yaxis: axis({ fixedrange: true, rangemode: "tozero", title: label("Transmission of the reference cell") }),
      },
    );
  }

  /** Fills a node with new charts, each under its heading. */
  #charts(selector, headings) {
    for (const plot of find(selector).querySelectorAll(".plot")) Plotly.purge(plot);
    const charts = headings.map(() => new Chart(element("div", { className: "plot" }), this.view));
    find(selector).replaceChildren(...charts.map(({ node }, at) => element("div", {}, element("h3", {}, headings[at]), node)));
    return charts;
  }

  *#drawCurves() {
    const [record, { groups }] = [this.#record, this.#curves];
    find("#curves h2").textContent = record ? `${sentence(record.procedure)}, ${minute(record.time)} UTC` : "Scan";
    find("#curves .note").classList.toggle("flagged", record?.accepted === false);
    find("#curves .note").textContent = !record
      ? "No calibration has been made yet."
      : `${record.accepted ? "Accepted" : "Refused"}: ${record.message}${groups.length ? "" : ". It has no curve."}`;
    const values = Object.entries(record?.values ?? {}).map(([name, value]) => {
      const sigma = record.uncertainties[name];
      const text = `${+value.toPrecision(5)}${sigma ? ` ± ${+sigma.toPrecision(2)}` : ""}`;
      return element("li", {}, `${name} `, element("b", {}, text));
    });
    find("#curves .legend").replaceChildren(...values);
    const headings = groups.map(({ curves }) => (curves.length > 1 ? "" : sentence(curves[0][0])));
    const charts = this.#charts("#curves .grid", headings);
    for (const [at, { name, x, curves }] of groups.entries()) {
      const rising = x.every((value, index) => !index || value > x[index - 1]);
      const falling = record.procedure === "rayleigh"; // over many decades
      charts[at].draw(
        curves.map(([curve, y], index) => ({
          x,
          y,
          name: plain(curve),
          mode: rising ? "lines" : "markers",
          marker: { size: 4, color: PALETTE[index % PALETTE.length] },
          line: { width: 1.3, color: PALETTE[index % PALETTE.length] },
        })),
        {
          margin: MARGIN,
          showlegend: curves.length > 1,
          legend: { x: 1, xanchor: "right", y: 1 },
          xaxis: axis({ fixedrange: true, title: label(name.endsWith("range_m") ? "Range (m)" : (AXES[name] ?? plain(name))) }),
          yaxis: axis({ fixedrange: true, type: falling ? "log" : "linear", exponentformat: "power", nticks: 7 }),
        },
      );
      yield;
    }
  }

  *#drawConstants() {
    const { records } = this.#answer;
    const key = `${this.#held.text} ${innerWidth}`;
    if (key === this.#constantsDrawn) return;
    // The constants have an uncertainty. The other values describe one measurement, and are listed with it.
    const names = [...new Set(records.flatMap(({ uncertainties }) => Object.keys(uncertainties)))];
    names.sort((a, b) => b.includes("gain") - a.includes("gain"));
    find("#constants").hidden = names.length === 0;
    const charts = this.#charts("#constants .grid", names.map(sentence));
    for (const [at, name] of names.entries()) {
      const points = (accepted, color, symbol) => {
        const some = records.filter((record) => record.accepted === accepted && name in record.values);
        return {
          x: some.map(({ time }) => stamp(time)),
          y: some.map(({ values }) => values[name]),
          error_y: { array: some.map(({ uncertainties }) => uncertainties[name] ?? 0), color, thickness: 1, width: 2 },
          text: some.map(({ procedure }) => plain(procedure)),
          mode: "markers",
          marker: { color, symbol, size: 6 },
          hovertemplate: "%{y:.5~g}<br>%{text}, %{x}<extra></extra>",
        };
      };
      const [first, last] = [records[0].time, records.at(-1).time];
      const pad = Math.max(0.05 * (last - first), 3600e3);
      charts[at].draw([points(true, this.look.colours.line, "circle"), points(false, this.look.colours.flagged, "x")], {
        margin: MARGIN,
        xaxis: axis({ type: "date", range: [first - pad, last + pad].map(stamp), fixedrange: true, nticks: 4 }),
        yaxis: axis({ fixedrange: true, nticks: 4, automargin: true, exponentformat: "power" }),
      });
      yield;
    }
    this.#constantsDrawn = key;
  }
}
