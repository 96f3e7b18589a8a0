// Keeping up with the server: the state once a second, and blocks and trends when there are new ones.

import { Refusal, getBlocks, getJson } from "./api.js";

// How often the trends are fetched. Between these limits, they come with each new block.
const [TRENDS_AT_MOST_MS, TRENDS_AT_LEAST_MS] = [5000, 60000];

export class Feed {
  state = null;
  trends = null;
  dayEvents = null; // those of the archived day on show
  profile = null;
  #held = { source: null, serial: 0, trendsAt: -Infinity, profileOf: null };

  constructor(view) {
    this.view = view;
  }

  /** Tells whether the plots are out of date. Throws if the server does not answer. */
  async poll(site) {
    const { view } = this;
    const state = await getJson("state", site ? { site } : {});
    const { station } = state;
    if (!view.day && station?.verdict.condition === "archive" && station.last_day) {
      view.change({ day: station.last_day });
    }
    const timesBefore = String(view.times);
    const news = view.tab !== "sky" ? {} : view.day ? await this.#pollDay(state) : await this.#pollLive(state);
    this.state = state;
    view.now = station?.now ?? null;
    return { ...news, sky: news.sky || String(view.times) !== timesBefore };
  }

  async #pollLive({ epoch, station }) {
    const source = `${epoch} ${station?.name}`;
    const replace = source !== this.#held.source;
    const isNew = replace || (station !== null && station.serial > this.#held.serial);
    if (isNew) {
      const after = replace ? 0 : this.#held.serial;
      const answer = station
        ? await getBlocks("curtain", { site: station.name, after })
        : { blocks: [], serial: 0 };
      this.view.merge(answer, { replace });
      this.dayEvents = null;
      Object.assign(this.#held, { source, serial: answer.serial });
    }
    const waited = performance.now() - this.#held.trendsAt;
    const trendsDue = replace || waited > (isNew ? TRENDS_AT_MOST_MS : TRENDS_AT_LEAST_MS);
    if (trendsDue) {
      this.trends = station && (await getJson("trends", { site: station.name }));
      this.#held.trendsAt = performance.now();
    }
    return { sky: isNew, trends: trendsDue };
  }

  /** A day is read once. */
  async #pollDay({ station }) {
    const { view } = this;
    const source = `${station?.name} ${view.day} ${station?.archived_days > 0}`;
    if (source === this.#held.source) return {};
    const query = { site: station?.name, day: view.day };
    let [blocks, logbook, remark] = [[], null, "The dashboard has no files of this station"];
    if (station?.archived_days) {
      try {
        [{ blocks }, logbook] = await Promise.all([getBlocks("day", query), getJson("logbook", query)]);
        remark = "The archive has no block on this day";
      } catch (error) {
        if (!(error instanceof Refusal)) throw error;
        remark = error.message;
      }
    }
    Object.assign(view, { blocks, latest: blocks.at(-1) ?? null, loadedDay: query.day, remark });
    [this.trends, this.dayEvents, this.#held.source] = [logbook?.trends, logbook?.events ?? [], source];
    return { sky: true, trends: true };
  }

  /** The mean of the chosen period; or the selected block, finer than in the time-height plots. */
  async selectedProfile() {
    const { selected, period, loadedDay } = this.view;
    const site = this.state?.station?.name;
    const wanted = site && (period ? `${site} ${period}` : selected);
    if (wanted !== this.#held.profileOf) {
      if (!wanted) this.profile = null;
      else if (period) {
        const query = { site, start: Math.round(period[0]), end: Math.round(period[1]) };
        this.profile = { ...(await getJson("mean", query)), query };
      } else {
        const query = { site, time: selected.time, ...(loadedDay && { archived: "" }) };
        this.profile = (await getBlocks("profile", query)).blocks[0] ?? null;
      }
      this.#held.profileOf = wanted;
    }
    return this.profile;
  }
}
