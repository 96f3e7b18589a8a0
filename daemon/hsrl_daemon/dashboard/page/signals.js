// The raw traces of the latest profile: a row for each dataset, to align the beam and set the detectors by.

import { getJson } from "./api.js";
import { Chart, axis, label } from "./charts.js";
import { digits, duration, element, find, stamp, words } from "./dom.js";

const FROZEN = "#e69f00";
const LEVELS_KEPT = 120;
const OFF_SCREEN_PX = 200;
const DECADES = { log: 6, corrected: 4 };
const MARGIN = { l: 58, r: 8, t: 6, b: 34 };

/** Gives each of the server's points its centre, as a bin number and as a range. */
function unpack(trace) {
  let first = 0;
  const bin = trace.bins.map((count) => (first += count) - (count + 1) / 2);
  const km = bin.map((centre) => ((centre + 0.5 - trace.zero_bin) * trace.bin_width_m) / 1000);
  return { ...trace, bin, km };
}

/** The return from clear air above the background, matched to the trace between two ranges; or null. */
function molecular(trace, [near, far]) {
  const { molecular_range_m: knots, molecular: values } = trace;
  if (knots.length < 2 || trace.background === null) return null;
  let knot = 1;
  const shape = trace.km.map((km) => {
    while (knot < knots.length - 1 && knots[knot] < 1000 * km) knot++;
    const part = (1000 * km - knots[knot - 1]) / (knots[knot] - knots[knot - 1]);
    return km > 0 ? (values[knot - 1] * (values[knot] / values[knot - 1]) ** part) / km ** 2 : NaN;
  });
  // The median, so that a layer in a part of the range does not lift the curve.
  const ratios = trace.km
    .flatMap((km, point) =>
      km > 0 && km >= near && km <= far && !trace.clipped.includes(point)
        ? [(trace.value[point] - trace.background) / shape[point]]
        : [],
    )
    .sort((a, b) => a - b);
  const factor = ratios[ratios.length >> 1];
  return factor > 0 ? shape.map((value) => value * factor) : null;
}

/** Values above the background, as the chosen view shows them. */
function asShown(trace, excess, mode) {
  if (mode === "linear") return excess.map((value) => value + (trace.background ?? 0));
  return excess.map((value, point) => {
    const km = trace.km[point];
    return value > 0 && km > 0 ? value * (mode === "corrected" ? km ** 2 : 1) : null;
  });
}

const shown = (trace, mode) => asShown(trace, trace.value.map((value) => value - (trace.background ?? 0)), mode);

/** The ends are rounded outwards, so that the axis stands still while the signal moves a little. */
function steadyAxis(values, mode) {
  const finite = values.filter(Number.isFinite);
  if (!finite.length) return {};
  const [low, high] = [Math.min(...finite), Math.max(...finite)];
  if (mode !== "linear") {
    const top = Math.ceil(2 * Math.log10(1.1 * high)) / 2;
    return { type: "log", range: [top - DECADES[mode], top], dtick: 1, tickformat: "~g" };
  }
  const step = 10 ** Math.floor(Math.log10(high - low || 1)) / 2;
  return { range: [Math.floor(low / step - 0.1) * step, Math.ceil(high / step + 0.1) * step] };
}

class Row {
  levels = [];

  constructor(signals) {
    this.signals = signals;
    this.whole = new Chart(element("div", { className: "plot whole" }), signals.view, { xaxis: "ranges" });
    this.closeUp = new Chart(element("div", { className: "plot close-up" }), signals.view);
    this.about = element("div", { className: "tile about" });
    this.node = element("section", { className: "card trace" }, this.about, this.whole.node, this.closeUp.node);
  }

  take(trace) {
    this.trace = trace;
    this.levels = [...this.levels.slice(1 - LEVELS_KEPT), trace.level];
    this.node.dataset.dataset = trace.dataset;
  }

  *draw(frozen) {
    const { trace } = this;
    const { mode, reference, look, view } = this.signals;
    this.#describe(frozen);
    // A rack may have a dozen datasets, and to draw them all would take longer than a profile.
    const { top, bottom } = this.node.getBoundingClientRect();
    if (bottom < -OFF_SCREEN_PX || top > innerHeight + OFF_SCREEN_PX) return;
    const hovertemplate = `%{y:.4~g} at %{x:.4~g}<extra></extra>`;
    const line = (x, y, color, more) => ({ x, y, mode: "lines", line: { color, width: 1.2, ...more }, hovertemplate });
    const clipped = (x, y) => ({
      x: trace.clipped.map((point) => x[point]),
      y: trace.clipped.map((point) => y[point]),
      name: "clipped",
      mode: "markers",
      marker: { color: look.colours.cloud_base, size: 5 },
      hoverinfo: "skip",
    });
    const mark = (where) => ({ type: "line", line: { color: "#8794a1", width: 1, dash: "dot" }, ...where });
    const background = mark({ xref: "paper", x0: 0, x1: 1, y0: trace.background, y1: trace.background });
    const backgrounds = trace.background === null ? [] : [background];

    const [y, clear, old] = [shown(trace, mode), molecular(trace, reference), frozen && shown(frozen, mode)];
    const ranges = view.zoomedRanges ?? [Math.min(0, trace.km[0]), Math.min(view.reach, trace.km.at(-1))];
    const inView = ({ km }, values) => values.filter((_, point) => km[point] >= ranges[0] && km[point] <= ranges[1]);
    const quantity = {
      linear: `As recorded (${trace.unit})`,
      log: `Less background (${trace.unit})`,
      corrected: `Range-corrected (${trace.unit} km²)`,
    };
    this.whole.draw(
      [
        frozen && { ...line(frozen.km, old, FROZEN), name: "frozen" },
        { ...line(trace.km, y, look.colours.line), name: "signal" },
        clear && { ...line(trace.km, asShown(trace, clear, mode), look.colours.ink, { width: 1 }), name: "molecular" },
        clipped(trace.km, y),
      ].filter(Boolean),
      {
        margin: MARGIN,
        shapes: mode === "linear" ? backgrounds : [],
        xaxis: axis({ range: [...ranges], title: label("Range (km)") }),
        yaxis: axis({
          ...steadyAxis([...inView(trace, y), ...(frozen ? inView(frozen, old) : [])], mode),
          fixedrange: true,
          title: label(quantity[mode]),
        }),
      },
    );
    yield;

    const bins = [Math.max(0, trace.zero_bin - look.close_up_bins) - 0.5, trace.zero_bin + look.close_up_bins];
    const near = ({ bin, value }) => value.filter((_, point) => bin[point] >= bins[0] && bin[point] <= bins[1]);
    this.closeUp.draw(
      [
        frozen && line(frozen.bin, frozen.value, FROZEN, { shape: "hvh" }),
        line(trace.bin, trace.value, look.colours.line, { shape: "hvh" }),
        clipped(trace.bin, trace.value),
      ].filter(Boolean),
      {
        margin: MARGIN,
        shapes: [...backgrounds, mark({ yref: "paper", y0: 0, y1: 1, x0: trace.zero_bin, x1: trace.zero_bin })],
        xaxis: axis({ range: bins, fixedrange: true, title: label(`First bins (zero bin ${trace.zero_bin})`) }),
        yaxis: axis({
          ...steadyAxis([...near(trace), ...(frozen ? near(frozen) : [])], "linear"),
          fixedrange: true,
          title: label(quantity.linear),
        }),
      },
    );
    yield;
  }

  #describe(frozen) {
    const { trace } = this;
    const change = 100 * (trace.level / frozen?.level - 1);
    const compared = trace.level !== null && frozen?.level > 0;
    const facts = [
      ["Against frozen", compared && `${change < 0 ? "−" : "+"}${Math.abs(change).toFixed(1)} %`],
      ["Background", trace.background === null ? "unknown" : `${+trace.background.toPrecision(4)} ${trace.unit}`],
      ["Clipped", trace.clipped_bins ? `${trace.clipped_bins} bins` : "none", trace.clipped_bins ? "clipped" : ""],
      ["PMT", trace.voltage_v !== null && `${Math.round(trace.voltage_v)} V`],
      ["Input range", trace.input_range_mv !== null && `${trace.input_range_mv} mV`],
      ["Discriminator", trace.discriminator !== null && String(trace.discriminator)],
      ["Shots", String(trace.shots)],
    ];
    const rows = facts
      .filter(([, text]) => text)
      .map(([name, text, className = ""]) => element("div", { className }, element("dt", {}, name), element("dd", {}, text)));
    this.about.replaceChildren(
      element("h2", {}, element("b", {}, trace.dataset), ` ${words(trace.channel ?? `${trace.wavelength_nm} nm ${trace.polarization}`)}`),
      element("p", {}, digits(trace.level ?? NaN), element("span", {}, ` ${trace.unit}, 2–3 km`)),
      this.#levelHistory(),
      element("dl", {}, ...rows),
    );
  }

  /** The level of the last profiles, which shows whether a turn of the mirror helped. */
  #levelHistory() {
    const canvas = element("canvas", { width: 4 * LEVELS_KEPT, height: 60, role: "img", ariaLabel: "Recent levels" });
    const known = this.levels.filter(Number.isFinite);
    const [low, high] = [Math.min(...known), Math.max(...known)];
    const span = Math.max(high - low, 0.1 * Math.abs(high)) || 1; // a steady level must look steady
    const path = new Path2D();
    this.levels.forEach((level, index) => {
      const [x, y] = [4 * index + 2, 30 - (50 * (level - (low + high) / 2)) / span];
      if (level !== null) path[this.levels[index - 1] == null ? "moveTo" : "lineTo"](x, y);
    });
    Object.assign(canvas.getContext("2d"), { strokeStyle: this.signals.look.colours.line, lineWidth: 3 }).stroke(path);
    return canvas;
  }
}

export class Signals {
  mode = "corrected";
  #rows = new Map();
  #latest = null;
  #frozen = null;
  #site = null;

  constructor(view, look) {
    Object.assign(this, { view, look, reference: look.reference_km });
    for (const button of find("#modes").children) {
      button.onclick = () => {
        this.mode = button.value;
        view.change({});
      };
    }
    for (const button of find("#reaches").children) {
      button.onclick = () => view.change({ reach: Number(button.value), zoomedRanges: null });
    }
    find("#freeze").onclick = () => {
      this.#frozen = this.#frozen ? null : this.#latest;
      view.change({});
    };
    const ends = [...document.querySelectorAll("#reference input")];
    ends.forEach((input, end) => {
      input.value = this.reference[end];
      input.onchange = () => {
        this.reference = ends.map((each) => each.valueAsNumber || 0);
        view.change({});
      };
    });
  }

  /** Tells whether there are new traces. */
  async poll(station) {
    const moved = station?.name !== this.#site;
    if (moved) [this.#site, this.#latest, this.#frozen, this.#rows] = [station?.name, null, null, new Map()];
    const message = station && (await getJson("signals", { site: station.name, has: this.#latest?.time ?? 0 }));
    if (message) {
      this.#latest = { ...message, traces: message.traces.map(unpack) };
      const rows = this.#latest.traces.map(({ dataset }) => [dataset, this.#rows.get(dataset) ?? new Row(this)]);
      this.#rows = new Map(rows);
      for (const trace of this.#latest.traces) this.#rows.get(trace.dataset).take(trace);
    }
    this.#caption(station);
    return moved || Boolean(message);
  }

  *draw() {
    const { view } = this;
    for (const button of find("#modes").children) button.ariaPressed = button.value === this.mode;
    for (const button of find("#reaches").children) {
      button.ariaPressed = !view.zoomedRanges && Number(button.value) === view.reach;
    }
    find("#freeze").ariaPressed = Boolean(this.#frozen);
    find("#freeze").textContent = this.#frozen ? `Frozen at ${stamp(this.#frozen.time).slice(11, 19)}` : "Freeze";
    // The channels of the site file come first.
    const rows = [...this.#rows.values()].sort((a, b) => !a.trace.channel - !b.trace.channel);
    const list = find("#traces");
    if (rows.length !== list.children.length || rows.some((row, place) => row.node !== list.children[place])) {
      for (const plot of list.querySelectorAll(".plot")) if (!rows.some(({ node }) => node.contains(plot))) Plotly.purge(plot);
      list.replaceChildren(...rows.map((row) => row.node));
    }
    for (const row of rows) {
      yield* row.draw(this.#frozen?.traces.find(({ dataset }) => dataset === row.trace.dataset));
    }
  }

  #caption(station) {
    const [note, latest] = [find("#signals .note"), this.#latest];
    const age = latest && station?.now ? (station.now - latest.time) / 1000 : 0;
    const old = latest && age > 3 * latest.seconds + 10 * (station.status.clock_speed || 1);
    const waiting =
      station?.verdict.condition === "archive"
        ? "Product files hold no raw signals. To draw raw files, use hsrl plot --kind signals."
        : "Waiting for the next profile.";
    note.classList.toggle("flagged", Boolean(old));
    note.textContent = !latest
      ? waiting
      : [
          `Profile of ${digits(latest.seconds)} s, ended ${stamp(latest.time).slice(0, 19)} UTC.`,
          old && `There has been no newer one for ${duration(age)}.`,
          String(station.status.alarms).split(",").includes("aligning")
            ? "Alignment mode: the profiles are kept out of science blocks."
            : latest.condition && `Flagged: ${words(latest.condition).replaceAll(",", ", ")}.`,
        ]
          .filter(Boolean)
          .join(" ");
  }
}
