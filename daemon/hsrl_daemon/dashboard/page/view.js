// The blocks in hand, and the part of them on show. Every plot follows this one view, which links their zoom.

const HOUR_MS = 3600e3;
export const DEFAULT = { hours: 24, top: 14 };

export class View extends EventTarget {
  site = null; // null leaves the choice to the server
  tab = "sky";
  day = null; // of the archive, such as "2025-06-01"; null is the last 24 hours
  loadedDay = null; // the day that the blocks in hand are of
  remark = ""; // why that day is empty
  blocks = [];
  latest = null; // the block that the station last made
  now = null; // the station's own clock
  chosen = null; // the time of the profile on show; null follows the latest
  hovered = null; // the time under the pointer
  hours = DEFAULT.hours;
  top = DEFAULT.top;
  zoomedTimes = null;
  zoomedHeights = null;
  period = null; // over which the profile is averaged
  averaging = false; // whether dragging chooses that period, instead of zooming
  panels = []; // the quantities on show against time and height
  limits = {}; // by quantity, the ends of its colour scale if they are not the usual ones
  reach = 15; // of the raw traces, in km
  zoomedRanges = null;
  #opened = Date.now();

  change(settings) {
    Object.assign(this, settings);
    this.dispatchEvent(new Event("change"));
  }

  /** Take in new blocks, and let go of those that the server has dropped. */
  merge({ blocks, oldest, newest, latest }, { replace }) {
    const byTime = new Map([...(replace ? [] : this.blocks), ...blocks].map((block) => [block.time, block]));
    const kept = [...byTime.values()].filter(({ time }) => time >= oldest && time <= newest);
    this.blocks = kept.sort((a, b) => a.time - b.time);
    this.latest = byTime.get(latest) ?? null;
    this.loadedDay = null;
  }

  /** The axis lies on the data. It runs on to the station's clock if blocks are overdue, to show the gap. */
  get times() {
    if (this.zoomedTimes) return this.zoomedTimes;
    if (this.day) {
      const [start, blocks] = [Date.parse(this.day), this.loadedDay === this.day ? this.blocks : []];
      const end = blocks.at(-1)?.end ?? start + 24 * HOUR_MS;
      return [blocks[0]?.start ?? start, end];
    }
    const last = this.latest?.end ?? this.now ?? this.#opened;
    const overdue = this.now - last > 3000 * (this.latest?.seconds ?? 0) && this.now - last < 12 * HOUR_MS;
    const end = overdue ? this.now : last;
    const first = this.blocks.find(({ start }) => start < end)?.start ?? end - HOUR_MS / 2;
    return [Math.max(first, end - this.hours * HOUR_MS), end];
  }

  get heights() {
    return this.zoomedHeights ?? [0, this.top];
  }

  get selected() {
    return (this.chosen !== null && this.blockAt(this.chosen)) || this.latest;
  }

  blockAt(time) {
    return this.blocks.find(({ start, end }) => start <= time && time < end);
  }

  step(by) {
    const block = this.blocks[this.blocks.indexOf(this.selected) + by];
    if (block) this.change({ chosen: block.time, period: null });
  }
}
