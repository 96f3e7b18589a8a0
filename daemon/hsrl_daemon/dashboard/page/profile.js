// One block or a period's mean against height, with its one-sigma uncertainty; and a block's overlap function.

import { HALF } from "./api.js";
import { Chart, axis, heightAxis, label } from "./charts.js";
import { blockTime, element, find, flagNames, stamp, title } from "./dom.js";

const OVERLAP_TOP_KM = 3;

/** [height, value, sigma] in runs of neighbouring bins that have a value. A mean has its heights listed. */
function runs(profile, field, [bottom, top]) {
  const found = [[]];
  const read = (name, bin) => (profile.km ? (profile[name][bin] ?? NaN) : HALF[profile[name][bin]]);
  for (let bin = 0; bin < (profile?.[field]?.length ?? 0); bin++) {
    const km = profile.km?.[bin] ?? profile.first_km + bin * profile.step_km;
    const value = read(field, bin);
    if (Number.isNaN(value) || km < bottom || km > top) found.push([]);
    else found.at(-1).push([km, value, read(`${field}_uncertainty`, bin)]);
  }
  return found.filter((run) => run.length);
}

/** A band and a line. `[across, up]` name the axes of the value and of the height. */
function traces(found, [across, up], unit, colour, floor = -Infinity) {
  const GAP = [null, null, null];
  const edge = (run, sign) =>
    run.map(([km, value, sigma]) => [km, Math.max(floor, value + sign * (sigma || 0))]);
  const band = found.flatMap((run) => [...edge(run, -1), ...edge(run, 1).reverse(), GAP]);
  const line = found.flatMap((run) => [...run, GAP]);
  const place = (points) => ({ [up]: points.map(([km]) => km), [across]: points.map(([, value]) => value) });
  return [
    { ...place(band), mode: "none", fill: "toself", fillcolor: `${colour}40`, hoverinfo: "skip" },
    {
      ...place(line),
      mode: "lines",
      line: { color: colour, width: 1.3 },
      customdata: line.map(([, , sigma]) => (Number.isFinite(sigma) ? `± ${sigma.toPrecision(2)}` : "")),
      hovertemplate: `%{${across}:.3~g} %{customdata} ${unit}<br>at %{${up}:.2f} km<extra></extra>`,
    },
  ];
}

function valueAxis(scale, found) {
  const values = found
    .flat()
    .map(([, value]) => value)
    .sort((a, b) => a - b);
  if (!scale.log) {
    // A few noisy bins at the edge of a layer should not set the scale.
    const most = Math.max(scale.high, values[Math.floor(0.95 * values.length)] ?? 0);
    return axis({ range: [-0.04 * scale.high, 1.15 * most], fixedrange: true, nticks: 5 });
  }
  const high = Math.max(scale.high, 1.3 * (values.at(-1) ?? 0));
  return axis({
    type: "log",
    range: [scale.low / 2, high].map(Math.log10),
    dtick: 1,
    tickformat: "~g",
    tickangle: 0,
    fixedrange: true,
  });
}

export class Profile {
  constructor(view, look) {
    Object.assign(this, { view, look });
    this.charts = look.headline.map((field) => {
      const scale = look.scales[field];
      const chart = new Chart(element("div", { className: "plot" }), view, { yaxis: "heights" });
      find("#profile .grid").append(element("div", {}, title(scale.label, scale.unit), chart.node));
      return { field, scale, chart };
    });
    this.overlap = new Chart(find("#overlap .plot"), view);
    find("#earlier").onclick = () => view.step(-1);
    find("#later").onclick = () => view.step(1);
    find("#follow").onclick = () => view.change({ chosen: null, period: null });
  }

  #describeBlock(block) {
    const flags = block ? flagNames(block.block_quality, this.look.block_quality) : "";
    find("#profile time").textContent = block ? `${blockTime(block)} UTC` : "";
    find("#profile .note").textContent =
      block?.grade === "flagged"
        ? `Flagged: ${flags}`
        : block?.bins === 0
          ? "The station sent only the summary of this block."
          : `Shaded: ±1σ. ${flags ? `Caveats: ${flags}.` : "Click a plot to choose the time."}`;
  }

  #describeMean({ blocks, start, end, notes, query }) {
    const [from, to] = [start ?? query.start, end ?? query.end].map(stamp);
    find("#profile time").textContent = `${from.slice(0, 16)} to ${to.slice(11, 16)} UTC`;
    find("#profile .note").textContent = [...(blocks ? [`${blocks} blocks. Shaded: ±1σ.`] : []), ...notes].join(" ");
    const href = `api/mean.csv?${new URLSearchParams(query)}`;
    if (blocks) find("#profile .note").append(" ", element("a", { id: "download", href, download: "" }, "Download CSV"));
  }

  /** `block` is one block, or the mean of a period. */
  *draw(block) {
    const { view, look } = this;
    const mean = Boolean(block?.query);
    const flagged = mean ? !block.blocks : block?.grade === "flagged";
    if (mean) this.#describeMean(block);
    else this.#describeBlock(block);
    find("#profile h2 b").textContent = mean ? "Mean" : "Profile";
    find("#profile .note").classList.toggle("flagged", flagged);
    find("#follow").ariaPressed = view.chosen === null && !mean;
    find("#overlap").hidden = mean;
    const colour = flagged ? look.colours.flagged : look.colours.line;
    for (const { field, scale: usual, chart } of this.charts) {
      const [low, high] = view.limits[field] ?? [usual.low, usual.high];
      const scale = { ...usual, low, high };
      const found = runs(block, field, view.heights);
      chart.draw(traces(found, ["x", "y"], scale.unit, colour, scale.log ? scale.low / 10 : -Infinity), {
        margin: { l: 36, r: 8, t: 4, b: 20 },
        hovermode: "y",
        xaxis: valueAxis(scale, found),
        yaxis: heightAxis(view, { nticks: 8, title: label("Height (km)") }),
      });
      yield;
    }
    if (mean) return;
    this.overlap.draw(traces(runs(block, "overlap", [0, OVERLAP_TOP_KM]), ["y", "x"], "", colour), {
      margin: { l: 36, r: 8, t: 4, b: 34 },
      hovermode: "x",
      xaxis: axis({ range: [0, OVERLAP_TOP_KM], fixedrange: true, title: label("Height (km)") }),
      yaxis: axis({ range: [0, 1.12], dtick: 0.5, fixedrange: true }),
    });
  }
}
