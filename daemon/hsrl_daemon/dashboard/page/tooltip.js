// The values under the pointer, from all panels at once. A click chooses the profile there,
// and a drag may choose a period to average.

import { HALF, binAt } from "./api.js";
import { blockTime, digits, element, find, fixed, flagNames, stamp } from "./dom.js";

const LEAST_DRAG_PX = 4;

function atHeight(block, km, fields, look) {
  const bin = binAt(block, km);
  if (bin < 0) return [];
  const values = fields.map((field) => {
    const { label, unit } = look.scales[field];
    const value = HALF[block[field][bin]];
    return [label, Number.isNaN(value) ? "missing" : `${digits(value)} ${unit}`];
  });
  return [
    ["Height", `${fixed(block.first_km + bin * block.step_km, 2)} km`],
    ...values,
    ["Class", look.classes.find(({ code }) => code === block.feature_class[bin])?.label ?? "unknown"],
    ["Bin flags", flagNames(block.quality[bin], look.quality)],
  ];
}

function rows(view, look, { time, km }) {
  const block = view.blockAt(time);
  if (!block)
    return [
      ["Time", `${stamp(time).slice(0, 16)} UTC`],
      ["Block", "no data"],
    ];
  const height = (value) => (value === null ? "" : `${fixed(value, 2)} km`);
  return [
    ["Time", `${blockTime(block)} UTC`],
    ...(km === null ? [] : atHeight(block, km, view.panels, look)),
    ["Optical depth", fixed(block.optical_depth, 3)],
    ["Cloud base", height(block.cloud_base_km)],
    ["Boundary layer", height(block.boundary_layer_km)],
    ["Block flags", flagNames(block.block_quality, look.block_quality)],
  ].filter(([, text]) => text);
}

/** The time and height under the pointer, or null outside the plot's area. */
function locate(panel, view, event) {
  const [frame, area] = [panel.frame.getBoundingClientRect(), panel.area];
  const across = (event.clientX - frame.left - area.left) / area.width;
  const up = 1 - (event.clientY - frame.top - area.top) / area.height;
  if (across < 0 || across > 1 || (panel.showsHeights && (up < 0 || up > 1))) return null;
  const along = ([low, high], part) => low + (high - low) * part;
  return { time: along(view.times, across), km: panel.showsHeights ? along(view.heights, up) : null };
}

/** With a mouse or a finger. Gives a function that tells whether the last click was the end of a drag. */
function dragPeriod(panel, panels, view) {
  let [from, period] = [null, null];
  const timeAt = ({ clientX }) => {
    const [[start, end], { left, width }] = [view.times, panel.area];
    const across = (clientX - panel.frame.getBoundingClientRect().left - left) / width;
    return 1000 * Math.round((start + (end - start) * Math.min(1, Math.max(0, across))) / 1000);
  };
  const listen = (name, listener) => panel.frame.addEventListener(name, listener);
  listen("pointerdown", (event) => {
    [from, period] = [view.averaging && event.button === 0 ? event : null, null];
    if (from) panel.frame.setPointerCapture(event.pointerId);
  });
  listen("pointermove", (event) => {
    if (!from || Math.abs(event.clientX - from.clientX) < LEAST_DRAG_PX) return;
    period = [from, event].map(timeAt).sort((a, b) => a - b);
    for (const each of panels) each.placePeriod(period);
  });
  listen("pointerup", () => {
    if (from && period) view.change({ period, chosen: null });
    from = null;
  });
  listen("pointercancel", () => (from = period = null));
  return () => period !== null;
}

export function followPointer(panels, view, look) {
  const tooltip = find("#tooltip");
  const show = (place, event) => {
    tooltip.hidden = !place;
    view.hovered = place?.time ?? null;
    for (const panel of panels) panel.placeHovered();
    if (!place) return;
    const lines = rows(view, look, place).map((row) =>
      element("div", {}, ...row.map((text) => element("span", {}, text))),
    );
    tooltip.replaceChildren(...lines);
    const beside = (at, size, room) => `${Math.max(0, at + size + 16 > room ? at - size - 16 : at + 16)}px`;
    tooltip.style.left = beside(event.clientX, tooltip.offsetWidth, innerWidth);
    tooltip.style.top = beside(event.clientY, tooltip.offsetHeight, innerHeight);
  };
  for (const panel of panels) {
    const dragged = dragPeriod(panel, panels, view);
    panel.frame.onpointermove = (event) => show(locate(panel, view, event), event);
    panel.frame.onpointerleave = (event) => event.pointerType === "mouse" && show(null);
    panel.frame.onclick = (event) => {
      const place = locate(panel, view, event);
      const block = place && view.blockAt(place.time);
      show(place, event);
      if (block && !dragged()) view.change({ chosen: block.time, period: null });
    };
  }
  // During a click Plotly covers the frames, which then may never learn that the pointer has left.
  addEventListener("pointermove", ({ target }) => tooltip.hidden || target.closest?.(".frame") || show(null));
  addEventListener("scroll", () => show(null));
}
