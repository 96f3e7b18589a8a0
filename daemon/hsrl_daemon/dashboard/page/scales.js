// A colour bar, which opens to set its two ends.

import { digits, element } from "./dom.js";
import { position } from "./raster.js";

function tickValues({ low, high, log }) {
  if (!log) {
    const decade = 10 ** Math.floor(Math.log10((high - low) / 5));
    const step = [1, 2, 5, 10].map((factor) => factor * decade).find((each) => (high - low) / each <= 5.001);
    const first = Math.ceil(low / step - 1e-9);
    return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, count) => (first + count) * step);
  }
  const [first, last] = [Math.ceil(Math.log10(low) - 1e-9), Math.floor(Math.log10(high) + 1e-9)];
  const decades = Array.from({ length: last - first + 1 }, (_, count) => 10 ** (first + count));
  return decades.length < 2 ? [low, high] : decades.filter((_, count) => count % Math.ceil(decades.length / 5) === 0);
}

export class ColourBar {
  constructor(field, view, look) {
    Object.assign(this, { field, view, usual: look.scales[field] });
    const { label, colours } = this.usual;
    this.bar = element("i");
    this.bar.style.background = `linear-gradient(90deg, ${colours.filter((_, index) => index % 15 === 0)})`;
    this.summary = element("summary", { className: "colourbar", title: `Change the scale of ${label.toLowerCase()}` });
    this.ends = ["From", "To"].map((name) =>
      element("input", { type: "number", step: "any", name, onchange: () => this.#apply() }),
    );
    this.problem = element("small");
    const reset = element("button", { onclick: () => this.#set(undefined) }, "Reset");
    const inputs = this.ends.map((input) => element("label", {}, input.name, input));
    const form = element("div", { className: "menu" }, ...inputs, reset, this.problem);
    this.node = element("details", { className: "scale", ontoggle: () => this.#fill() }, this.summary, form);
  }

  get scale() {
    const [low, high] = this.view.limits[this.field] ?? [this.usual.low, this.usual.high];
    return { ...this.usual, low, high };
  }

  show() {
    const { scale } = this;
    const ticks = tickValues(scale).map((value) => {
      const tick = element("span", {}, digits(value));
      tick.style.left = `${100 * position(scale, value)}%`;
      return tick;
    });
    this.summary.replaceChildren(this.bar, ...ticks);
  }

  #fill() {
    [this.ends[0].value, this.ends[1].value, this.problem.textContent] = [this.scale.low, this.scale.high, ""];
  }

  #apply() {
    const [low, high] = this.ends.map((input) => input.valueAsNumber);
    if (!(low < high)) this.problem.textContent = "The first number must be below the second.";
    else if (this.usual.log && low <= 0) this.problem.textContent = "This scale is logarithmic: start above zero.";
    else this.#set([low, high]);
  }

  #set(ends) {
    this.view.change({ limits: { ...this.view.limits, [this.field]: ends } });
    this.#fill();
  }
}
