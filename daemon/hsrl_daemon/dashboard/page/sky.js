// The stack of time-height panels, with optical depth and block quality beneath, on one time axis.

import { Chart, axis, brokenLine, heightAxis, timeAxis } from "./charts.js";
import { element, find, title } from "./dom.js";
import { classPalette, paint, paintGrades, paintMarks, scalePalette } from "./raster.js";
import { ColourBar } from "./scales.js";
import { axes, timeStep } from "./ticks.js";
import { followPointer } from "./tooltip.js";

const MARGIN = { l: 40, r: 6, t: 4, b: 5, pad: 0, autoexpand: false };
const SERIES_MARGIN = { ...MARGIN, t: 18, b: 36 };

function legend(entries) {
  const items = entries.map(({ label, colour }) => {
    const swatch = element("i", { className: "swatch" });
    swatch.style.background = colour;
    return element("li", {}, swatch, label);
  });
  return element("ul", { className: "legend" }, ...items);
}

function cover(node, area) {
  for (const [side, length] of Object.entries(area)) node.style[side] = `${length}px`;
}

/** A canvas for the data, under a transparent Plotly chart for the zoom. */
class Panel {
  constructor(name, heading, view, look, margin, linked) {
    Object.assign(this, { view, look, margin, showsHeights: "yaxis" in linked });
    this.canvas = element("canvas", { role: "img", ariaLabel: heading[0].textContent });
    this.chart = new Chart(element("div", { className: "plot" }), view, linked);
    this.chosen = element("div", { className: "cursor", hidden: true });
    this.hovered = element("div", { className: "cursor hover", hidden: true });
    this.period = element("div", { className: "period", hidden: true });
    this.frame = element(
      "div",
      { className: "frame" },
      this.canvas,
      this.chart.node,
      this.chosen,
      this.hovered,
      this.period,
    );
    this.node = element("div", { className: "panel", id: name });
    this.node.append(element("div", { className: "heading" }, ...heading), this.frame);
    find("#panels").append(this.node);
  }

  /** The plot's area within the frame, in CSS pixels. */
  get area() {
    const { l, r, t, b } = this.margin;
    return {
      left: l,
      top: t,
      width: this.frame.clientWidth - l - r,
      height: this.frame.clientHeight - t - b,
    };
  }

  placeCanvas(area) {
    cover(this.canvas, area);
    const grain = Math.min(2, Math.ceil(devicePixelRatio));
    this.canvas.width = Math.max(1, area.width * grain);
    this.canvas.height = area.height * grain;
  }

  placeCursors() {
    this.#place(this.chosen, this.view.period ? null : this.view.chosen);
    this.placeHovered();
    this.placePeriod(this.view.period);
  }

  placeHovered() {
    this.#place(this.hovered, this.view.hovered);
  }

  placePeriod(period) {
    const [[start, end], area] = [this.view.times, this.area];
    const x = (time) => Math.min(1, Math.max(0, (time - start) / (end - start))) * area.width;
    this.period.hidden = !period || x(period[0]) === x(period[1]);
    if (period) cover(this.period, { ...area, left: area.left + x(period[0]), width: x(period[1]) - x(period[0]) });
  }

  #place(cursor, time) {
    const [[start, end], { left, top, width, height }] = [this.view.times, this.area];
    cursor.hidden = time === null || time < start || time > end;
    const x = left + ((time - start) / (end - start)) * width;
    Object.assign(cursor.style, { left: `${x}px`, top: `${top}px`, height: `${height}px` });
  }
}

class Curtain extends Panel {
  #palette = { of: null, colours: null };

  /** Without a colour bar, it shows the classes. */
  constructor(field, heading, colourBar, view, look) {
    super(field, heading, view, look, MARGIN, { xaxis: "times", yaxis: "heights" });
    Object.assign(this, { field, colourBar, axes: element("div", { className: "axes" }) });
    this.canvas.after(this.axes);
  }

  get palette() {
    const of = String(this.view.limits[this.field]);
    if (of !== this.#palette.of) {
      this.#palette = { of, colours: this.colourBar ? scalePalette(this.colourBar.scale) : classPalette(this.look) };
      this.colourBar?.show();
    }
    return this.#palette.colours;
  }

  /** The first panel on show is taller, and has the times and the marks. */
  arrange(shown) {
    this.node.hidden = !shown.includes(this.field);
    this.first = this.field === shown[0];
    this.margin = this.first ? { ...MARGIN, b: 20 } : MARGIN;
    this.node.classList.toggle("first", this.first);
  }

  paint() {
    const { area } = this;
    this.placeCanvas(area);
    cover(this.axes, area);
    this.axes.replaceChildren(...axes(this.view, area, this.first));
    paint(this.canvas, this.view, this.field, this.palette, this.look);
    if (this.first || !this.colourBar) paintMarks(this.canvas, this.view, this.look);
  }

  draw() {
    this.chart.draw([{ x: [], y: [] }], {
      margin: this.margin,
      hovermode: false,
      xaxis: timeAxis(this.view, { visible: false }),
      yaxis: heightAxis(this.view, { visible: false }),
    });
  }
}

class OpticalDepth extends Panel {
  constructor(view, look) {
    const heading = [title("Aerosol optical depth", "and block quality"), legend(Object.values(look.grades))];
    super("optical_depth", heading, view, look, SERIES_MARGIN, { xaxis: "times" });
    this.node.classList.add("series");
  }

  paint() {
    this.placeCanvas({ ...this.area, top: 2, height: 9 });
    paintGrades(this.canvas, this.view, this.look);
  }

  draw() {
    const { blocks, latest, times } = this.view;
    const shown = blocks.filter(({ start, end }) => end > times[0] && start < times[1]);
    const points = shown.map((block) => [block.time, block.optical_depth]);
    const line = {
      ...brokenLine(points, 1500 * (latest?.seconds ?? 0)),
      line: { color: this.look.colours.line, width: 1.5 },
    };
    // A value between two gaps has no line to show it.
    const alone = line.y.map(
      (value, at) => value !== null && line.y[at - 1] == null && line.y[at + 1] == null,
    );
    const dots = { x: line.x.filter((_, at) => alone[at]), y: line.y.filter((_, at) => alone[at]) };
    this.chart.draw(
      [
        { ...line, mode: "lines" },
        { ...dots, mode: "markers", marker: { color: line.line.color, size: 3 } },
      ],
      {
        margin: this.margin,
        hovermode: false,
        xaxis: timeAxis(this.view, {
          dtick: timeStep(times, this.area.width),
          tickformat: "%H:%M UTC\n%e %b %Y",
          tickangle: 0,
        }),
        yaxis: axis({ rangemode: "tozero", fixedrange: true, nticks: 4 }),
      },
    );
  }
}

export class Sky {
  constructor(view, look) {
    this.view = view;
    const quantities = Object.entries(look.scales).map(([field, { label, unit }]) => {
      const colourBar = new ColourBar(field, view, look);
      return new Curtain(field, [title(label, unit), colourBar.node], colourBar, view, look);
    });
    const classes = new Curtain("feature_class", [title("Class"), legend(look.classes)], null, view, look);
    this.curtains = [...quantities, classes];
    this.panels = [...this.curtains, new OpticalDepth(view, look)];
    followPointer(this.panels, view, look);
    const boxes = Object.entries(look.scales).map(([value, { label }]) => {
      const box = element("input", { type: "checkbox", value, checked: view.panels.includes(value) });
      box.onchange = () => view.change({ panels: boxes.filter((each) => each.checked).map((each) => each.value) });
      find("#panel-choice .menu").append(element("label", {}, box, label));
      return box;
    });
    // This cannot wait for the next drawing, or a quick drag on a busy page would both average and zoom.
    view.addEventListener("change", () => find("#sky").classList.toggle("averaging", view.averaging));
    for (const button of find("#drags").children) {
      button.onclick = () => view.change({ averaging: button.value === "average" });
    }
    for (const button of find("#hours").children) {
      button.onclick = () => view.change({ hours: Number(button.value), zoomedTimes: null });
    }
    for (const button of find("#tops").children) {
      button.onclick = () => view.change({ top: Number(button.value), zoomedHeights: null });
    }
  }

  /** The pictures and their axes, which need no Plotly. */
  paint() {
    this.#showChoices();
    for (const panel of this.panels) if (!panel.node.hidden) panel.paint();
  }

  /** One step for each panel, so that the page stays responsive. */
  *draw() {
    this.#showChoices();
    for (const panel of this.panels) {
      if (panel.node.hidden) continue;
      panel.paint();
      panel.draw();
      panel.placeCursors();
      yield;
    }
  }

  #showChoices() {
    const { view } = this;
    const loading = view.day !== view.loadedDay;
    for (const curtain of this.curtains) curtain.arrange([...view.panels, "feature_class"]);
    find("#empty").hidden = view.blocks.length > 0 && !loading;
    find("#empty").textContent = loading ? "Loading" : view.day ? view.remark : "Waiting for the first block";
    find("#hours").hidden = Boolean(view.day);
    for (const button of find("#drags").children) button.ariaPressed = (button.value === "average") === view.averaging;
    find("#sky").dataset.blocks = view.blocks.length;
    const press = (group, value) => {
      for (const button of find(group).children) button.ariaPressed = Number(button.value) === value;
    };
    press("#hours", view.zoomedTimes ? null : view.hours);
    press("#tops", view.zoomedHeights ? null : view.top);
  }
}
