// Choosing a day of the archive, and the link to what is on show.

import { addressOf } from "./address.js";
import { getJson } from "./api.js";
import { element, find, stamp } from "./dom.js";

const DAY_MS = 86400e3;
const WEEKDAYS = ["Mo", "Tu", "We", "Th", "Fr", "Sa", "Su"];
const dayOf = (ms) => stamp(ms).slice(0, 10);

export class Calendar {
  #days = [];
  #month = null; // "2025-06"
  #station = null;

  constructor(view, look) {
    Object.assign(this, { view, look, menu: find("#calendar") });
    this.menu.ontoggle = () => this.menu.open && this.#open();
    find("#day-before").onclick = () => this.#step(-1);
    find("#day-after").onclick = () => this.#step(1);
    find("#live").onclick = () => this.#choose(null);
    find("#month-before").onclick = () => this.#showMonth(this.#months().findLast((month) => month < this.#month));
    find("#month-after").onclick = () => this.#showMonth(this.#months().find((month) => month > this.#month));
    find("#month").onchange = ({ target }) => this.#showMonth(target.value);
    find("#share").ontoggle = ({ target }) => target.open && this.#share();
  }

  show(station) {
    this.#station = station;
    find("#days").hidden = !station?.archived_days && !this.view.day;
    find("#live").hidden = station?.verdict.condition === "archive";
    find("#live").ariaPressed = !this.view.day;
    find("#calendar summary").textContent = this.view.day ?? "Calendar";
  }

  async #fetchDays() {
    this.#days = await getJson("days", { site: this.#station?.name }).catch(() => this.#days);
  }

  async #open() {
    await this.#fetchDays();
    this.#showMonth((this.view.day ?? this.#days.at(-1))?.slice(0, 7));
  }

  /** To the nearest day that has data. From the live view, back is the day on show. */
  async #step(by) {
    await this.#fetchDays();
    const from = this.view.day ?? dayOf(this.view.times[1] + DAY_MS - 1);
    const day = by < 0 ? this.#days.findLast((each) => each < from) : this.#days.find((each) => each > from);
    if (day) this.#choose(day);
  }

  #choose(day) {
    this.menu.open = false;
    this.view.change({ day, chosen: null, period: null, zoomedTimes: null });
  }

  #months() {
    return [...new Set(this.#days.map((day) => day.slice(0, 7)))];
  }

  #showMonth(month) {
    if (!month) return;
    this.#month = month;
    const name = (each) => new Date(each).toLocaleString("en-GB", { month: "long", year: "numeric", timeZone: "UTC" });
    const months = [...new Set([...this.#months(), month])].sort();
    find("#month").replaceChildren(...months.map((value) => element("option", { value }, name(value))));
    find("#month").value = month;
    const first = Date.parse(month);
    const cells = Array.from({ length: (new Date(first).getUTCDay() + 6) % 7 }, () => element("span"));
    for (let ms = first; dayOf(ms).startsWith(month); ms += DAY_MS) {
      const day = dayOf(ms);
      const about = { ariaLabel: day, disabled: !this.#days.includes(day), ariaPressed: day === this.view.day };
      cells.push(element("button", { ...about, onclick: () => this.#choose(day) }, +day.slice(8)));
    }
    find("#month-days").replaceChildren(...WEEKDAYS.map((day) => element("small", {}, day)), ...cells);
  }

  /** A time chosen in the live view is linked by its day of the archive, where it stays. */
  async #share() {
    const { view, look } = this;
    const field = find("#share input");
    if (this.#station?.archived_days) await this.#fetchDays();
    const ends = [view.zoomedTimes, view.period].flatMap((span) => (span ? [span[0], span[1] - 1] : []));
    const days = [...new Set([...ends, view.chosen].filter(Boolean).map(dayOf))];
    const day = view.day ?? (days.length === 1 && this.#days.includes(days[0]) ? days[0] : null);
    field.value = addressOf(view, look, { site: this.#station?.name ?? view.site, day });
    field.select();
    const copied = await navigator.clipboard?.writeText(field.value).then(() => true, () => false);
    find("#share small").textContent = copied ? "The link is copied." : "Copy this link.";
  }
}
