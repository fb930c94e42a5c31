// Takes the page back in time: the slider, its buttons, and the requests behind them.

import { readEvents } from "./connection.js";
import { write } from "./figures.js";
import { count, moment } from "./format.js";

const STEPS = 2000; // Of the slider: finer than any screen.
const SLACK = 1 / 150; // Of the span. A drag may land this much earlier, on a time whose posterior was kept.
const PLAY_MS = 100;
const SILENCE_S = 1.5; // Playing skips a silence that would last longer than this.
const SPEEDS = [1, 2, 5, 10, 30, 100, 1000];
const byId = (id) => document.getElementById(id);

export class Scrubber {
  /** The time shown and its neighbours `back` and `on`, or null when the page shows the latest. */
  #place = null;
  #span = [0, 0];
  #asked = null;
  #wanted = null;
  #isAsking = false;
  #returns = 0;
  #playing = null;
  #given = null;
  #page;

  /** `page` has `track()`, `previous()`, the time before the latest, and `show(events or null)`. */
  constructor(page) {
    this.#page = page;
    byId("slider").max = STEPS;
    byId("slider").addEventListener("input", ({ target }) => {
      const [first, last] = this.#span;
      if (target.valueAsNumber === STEPS) this.leave();
      else this.go(first + ((last - first) * target.valueAsNumber) / STEPS, SLACK * (last - first));
    });
    byId("slider").addEventListener("keydown", (event) => {
      const way = { ArrowLeft: "back", ArrowDown: "back", ArrowRight: "on", ArrowUp: "on" }[event.key];
      if (!way) return;
      event.preventDefault();
      this.#step(way);
    });
    for (const way of ["back", "on"]) byId(way).addEventListener("click", () => this.#step(way));
    byId("play").addEventListener("click", () => (this.#playing ? this.stop() : this.#play()));
    byId("latest").addEventListener("click", () => this.leave());
    this.#showButtons();
  }

  get speed() {
    return Number(byId("speed").value) || 1;
  }

  setSpeed(speed) {
    if (speed === this.#given) return;
    this.#given = speed;
    const speeds = [...new Set([...SPEEDS, speed])].filter(Number.isFinite).sort((a, b) => a - b);
    byId("speed").replaceChildren(...speeds.map((one) => new Option(`${count(one)}×`, one, false, one === speed)));
  }

  /** Puts the slider and the clock at the time of the moment shown. */
  show(time, span) {
    const [first, last] = (this.#span = span ?? [0, 0]);
    byId("scrubber").inert = !(last > first) && !this.#place;
    if (!byId("slider").matches(":active") || this.#playing) byId("slider").value = last > first ? (STEPS * (time - first)) / (last - first) : STEPS;
    write("clock", (byId("slider").ariaValueText = time === undefined ? "" : moment(time)));
    // Room for any time of the span, so that the slider keeps its length under a drag.
    byId("clock").style.minWidth = `${Math.max(moment(first).length, moment(last).length)}ch`;
  }

  go(time, slack = 0) {
    this.stop();
    this.#ask(time, slack);
  }

  /** Asks for the same time again, as for another track or after a revision. */
  refresh() {
    if (this.#isAsking) this.#wanted ??= this.#asked;
    else if (this.#place) this.#ask(this.#place.time, 0);
  }

  leave() {
    this.#returns += 1;
    this.#place = this.#asked = this.#wanted = null;
    this.stop();
    this.#page.show(null);
  }

  #step(way) {
    const time = this.#place ? this.#place[way] : way === "back" ? this.#page.previous() : null;
    if (time !== null && (way === "back" || time <= this.#span[1])) this.go(time);
    else if (way === "on" && this.#place) this.leave();
  }

  #play() {
    let [time, then] = [this.#place?.time ?? this.#span[0], performance.now()];
    this.#playing = setInterval(() => {
      const now = performance.now();
      const step = ((now - then) / 1000) * this.speed;
      [time, then] = [time + step, now];
      if ((this.#place?.on ?? time) - time > SILENCE_S * this.speed) time = this.#place.on;
      if (time >= this.#span[1]) this.leave();
      else this.#ask(time, step);
    }, PLAY_MS);
    this.#ask(time, 0);
    this.#showButtons();
  }

  stop() {
    clearInterval(this.#playing);
    this.#playing = null;
    this.#showButtons();
  }

  /** One request at a time; of those that wait, only the last is made. */
  async #ask(time, slack) {
    this.#wanted = { time, slack };
    if (this.#isAsking) return;
    this.#isAsking = true;
    try {
      while (this.#wanted) {
        const [track, returns] = [this.#page.track(), this.#returns];
        const query = new URLSearchParams({ ...this.#wanted, ...(track !== null && { track }) });
        [this.#asked, this.#wanted] = [this.#wanted, null];
        const events = [];
        for await (const some of readEvents(`past?${query}`)) events.push(...some);
        if (returns !== this.#returns || track !== this.#page.track()) continue;
        this.#place = events[0][1];
        this.#page.show(events);
        this.#showButtons();
      }
    } catch {
      this.stop(); // The stream says soon enough that the daemon has gone.
    } finally {
      this.#isAsking = false;
    }
  }

  #showButtons() {
    byId("play").setAttribute("aria-pressed", Boolean(this.#playing));
    byId("back").disabled = this.#place?.back === null;
    byId("on").disabled = byId("latest").disabled = !this.#place;
  }
}
