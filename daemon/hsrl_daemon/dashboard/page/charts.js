// What all Plotly charts share. Plotly renders markup in its labels, so it is given numbers and our own
// constant strings only: whatever came from a broker is shown by dom.js.

import { element, parseStamp, stamp } from "./dom.js";

const TOUCH = matchMedia("(pointer: coarse)").matches;
const CONFIG = { displayModeBar: false, doubleClick: false, showTips: false, showAxisRangeEntryBoxes: false };
const ZOOMS = { times: "zoomedTimes", heights: "zoomedHeights", ranges: "zoomedRanges" };

export function loadPlotly() {
  return new Promise((onload, onerror) => {
    document.head.append(element("script", { src: "plotly.min.js", onload, onerror }));
  });
}

/** Plotly lays a cover over the page for as long as a zoom is dragged. */
export const dragging = () => document.querySelector(".dragcover") !== null;

export const axis = (settings) => ({
  gridcolor: "#e9edf1",
  linecolor: "#aab4be",
  tickcolor: "#aab4be",
  showline: true,
  zeroline: false,
  ticks: "outside",
  ticklen: 3,
  ...settings,
});

export const timeAxis = (view, settings) =>
  axis({ type: "date", range: view.times.map(stamp), hoverformat: "%Y-%m-%d %H:%M UTC", ...settings });

export const heightAxis = (view, settings) => axis({ range: [...view.heights], nticks: 6, ...settings });

export const label = (text) => ({ text, standoff: 4, font: { size: 11 } });

/** A line through `points`, each [time, value], broken where they lie more than `gap` apart. */
export function brokenLine(points, gap) {
  const [x, y] = [[], []];
  points.forEach(([time, value], index) => {
    if (index && time - points[index - 1][0] > gap) {
      x.push(stamp(time));
      y.push(null);
    }
    x.push(stamp(time));
    y.push(value);
  });
  return { x, y };
}

/** A plot whose axes, where `linked` names them as "times", "heights" or "ranges", move the view when dragged. */
export class Chart {
  #listening = false;

  constructor(node, view, linked = {}) {
    Object.assign(this, { node, view, linked });
  }

  draw(traces, layout) {
    Plotly.react(
      this.node,
      traces,
      {
        width: this.node.clientWidth,
        height: this.node.clientHeight,
        font: { family: getComputedStyle(this.node).fontFamily, size: 11, color: "#566573" },
        paper_bgcolor: "rgba(0,0,0,0)",
        plot_bgcolor: "rgba(0,0,0,0)",
        hoverlabel: { bgcolor: "#0f1d2c", bordercolor: "#0f1d2c", font: { color: "#fff", size: 12 } },
        showlegend: false,
        dragmode: TOUCH ? false : "zoom", // A finger scrolls the page; the buttons zoom.
        ...layout,
      },
      CONFIG,
    );
    if (!this.#listening) this.#listen();
  }

  #listen() {
    this.#listening = true;
    // Plotly's own double click is timed by script, and is missed while the page is busy.
    const zoomOut = ({ detail }) =>
      detail === 2 && this.view.change({ zoomedTimes: null, zoomedHeights: null, zoomedRanges: null });
    this.node.addEventListener("mousedown", zoomOut, { capture: true });
    this.node.on("plotly_relayout", (update) => {
      for (const [name, quantity] of Object.entries(this.linked)) {
        if (!Object.keys(update).some((key) => key.startsWith(`${name}.range`))) continue;
        const { range } = this.node.layout[name];
        this.view.change({ [ZOOMS[quantity]]: quantity === "times" ? range.map(parseStamp) : range });
      }
    });
  }
}
