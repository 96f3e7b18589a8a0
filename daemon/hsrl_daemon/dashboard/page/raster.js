// Painting a time-height field. A table from the 16 bits of a value to its colour makes this one look-up
// for each pixel, many times faster than a Plotly heatmap of a day; and gaps stay transparent.

import { HALF, binAt } from "./api.js";

const pixel = (hex) => {
  const rgb = parseInt(hex.slice(1), 16);
  return (0xff000000 | ((rgb & 255) << 16) | (rgb & 0xff00) | (rgb >> 16)) >>> 0;
};
const [MISSING, WHITE, FLAGGED_GROUND] = [0, pixel("#ffffff"), pixel("#fdeee2")];
const FLAG_BAR_PX = 5;

/** Where a value lies on a colour scale, from 0 to 1. */
export function position({ low, high, log }, value) {
  const part = log
    ? Math.log(Math.max(value, low) / low) / Math.log(high / low)
    : (value - low) / (high - low);
  return Math.min(1, Math.max(0, part));
}

export function scalePalette(scale) {
  const colours = scale.colours.map(pixel);
  const palette = new Uint32Array(HALF.length);
  for (let bits = 0; bits < HALF.length; bits++) {
    if (!Number.isNaN(HALF[bits])) palette[bits] = colours[Math.round(255 * position(scale, HALF[bits]))];
  }
  return palette;
}

export function classPalette(look) {
  const palette = new Uint32Array(HALF.length);
  for (const { code, colour } of look.classes) {
    if (code !== look.no_signal) palette[code] = pixel(colour);
  }
  return palette;
}

/** The pixel columns of each block in view. Flagged ones come last, so that none is painted over. */
export function* spans(view, width) {
  const [start, end] = view.times;
  const at = (time) => ((time - start) / (end - start)) * width;
  for (const flagged of [false, true]) {
    for (const block of view.blocks) {
      if (block.end <= start || block.start >= end || (block.grade === "flagged") !== flagged) continue;
      const left = Math.min(width - 1, Math.max(0, Math.round(at(block.start))));
      yield [block, left, Math.min(width, Math.max(left + 1, Math.round(at(block.end))))];
    }
  }
}

export function paint(canvas, view, field, palette, look) {
  const { width, height } = canvas;
  const image = new ImageData(width, height);
  const pixels = new Uint32Array(image.data.buffer);
  const [bottom, top] = view.heights;
  const noSignal = pixel(look.classes.find(({ code }) => code === look.no_signal).colour);
  // Clear air has no particle properties, but it has a signal: where that is missing, it was not measured.
  const clearAir = look.headline.includes(field) ? WHITE : noSignal;
  const warning = pixel(look.colours.flagged);
  const grain = Math.round(width / canvas.clientWidth);
  for (const [block, left, right] of spans(view, width)) {
    const [values, classes, flagged] = [block[field], block.feature_class, block.grade === "flagged"];
    for (let y = 0; y < height; y++) {
      const bin = binAt(block, top - ((y + 0.5) / height) * (top - bottom));
      const colour = bin < 0 ? MISSING : palette[values[bin]];
      const ground = flagged ? FLAGGED_GROUND : classes[bin] === look.clear ? clearAir : noSignal;
      for (let x = left; x < right; x++) {
        const hatched = flagged && (y < FLAG_BAR_PX * grain || (x - y + height) % (7 * grain) < grain);
        pixels[y * width + x] = hatched ? warning : colour || ground;
      }
    }
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
}

/** Cloud base as dots and the boundary layer as a line, edged so that it shows on any colour. */
export function paintMarks(canvas, view, look) {
  const context = canvas.getContext("2d");
  const grain = canvas.width / canvas.clientWidth;
  const [[start, end], [bottom, top]] = [view.times, view.heights];
  const x = (time) => ((time - start) / (end - start)) * canvas.width;
  const y = (km) => ((top - km) / (top - bottom)) * canvas.height;
  const [layer, cloud] = [new Path2D(), new Path2D()];
  let previous = null;
  for (const block of view.blocks) {
    const { time, boundary_layer_km: km, cloud_base_km: base } = block;
    if (km !== null) {
      const joined = previous?.end === block.start && Math.abs(previous.boundary_layer_km - km) < 0.3;
      if (!joined) layer.moveTo(x(block.start), y(km));
      layer.lineTo(x(time), y(km));
      previous = block;
    }
    if (base !== null) {
      cloud.moveTo(x(time) - 0.01, y(base));
      cloud.lineTo(x(time), y(base));
    }
  }
  context.lineCap = context.lineJoin = "round";
  const strokes = [
    [layer, look.colours.ink, 2.6],
    [layer, "#fff", 1.3],
    [cloud, look.colours.cloud_base, end - start > 3 * 3600e3 ? 2.8 : 4.5],
  ];
  for (const [path, colour, width] of strokes) {
    Object.assign(context, { strokeStyle: colour, lineWidth: width * grain }).stroke(path);
  }
}

export function paintGrades(canvas, view, look) {
  const context = canvas.getContext("2d");
  context.clearRect(0, 0, canvas.width, canvas.height);
  for (const [block, left, right] of spans(view, canvas.width)) {
    context.fillStyle = look.grades[block.grade].colour;
    context.fillRect(left, 0, right - left, canvas.height);
  }
}
