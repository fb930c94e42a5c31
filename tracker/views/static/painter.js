// Draws one part of the page when asked, but never so often that the page stops answering.

const REST = 7; // Times as long as it drew, so that no part takes over an eighth of a slow device.
const REST_UNSEEN = 60; // For a part that is scrolled out of sight.
const LONGEST_REST_MS = 10_000; // A frame that a sleep or a hidden tab interrupted seems to have taken hours.

/** A hidden tab draws nothing. */
export class Painter {
  #gapMs;
  #draw;
  #timer = null;
  #last = { start: -Infinity, spent: 0 };
  #isSeen = true;
  #isBusy = false;
  #isOwed = false;
  #isUrgent = false;

  /** Draws at most once in `gapMs`, and seldom while the element with the id `within` is out of sight. */
  constructor({ gapMs, within }, draw) {
    this.#gapMs = gapMs;
    this.#draw = draw;
    if (!within) return;
    new IntersectionObserver((changes) => {
      this.#isSeen = changes.at(-1).isIntersecting;
      if (this.#isSeen && this.#isOwed) this.ask({ soon: true });
    }).observe(document.getElementById(within));
  }

  /** `soon` is for what the user did, and cuts the rest short. */
  ask({ soon = false } = {}) {
    this.#isOwed = true;
    this.#isUrgent ||= soon && this.#isSeen;
    if (this.#isBusy) return;
    clearTimeout(this.#timer);
    const { start, spent } = this.#last;
    const rest = Math.min(LONGEST_REST_MS, (this.#isSeen ? REST : REST_UNSEEN) * spent);
    const wait = start + Math.max(this.#gapMs, spent + rest) - performance.now();
    if (wait > 0 && !this.#isUrgent) this.#timer = setTimeout(() => this.#next(), wait);
    else this.#next();
  }

  #next() {
    this.#isBusy = true;
    requestAnimationFrame(async () => {
      const start = performance.now();
      this.#isOwed = this.#isUrgent = false;
      try {
        const drawing = this.#draw();
        const own = performance.now() - start;
        await Promise.all([drawing, new Promise((afterFrame) => setTimeout(afterFrame))]);
        // The browser paints after the script has run, and may take as long again. Other parts share the frame.
        this.#last = { start, spent: Math.min(performance.now() - start, 2 * own) };
      } finally {
        this.#isBusy = false;
        if (this.#isOwed) this.ask();
      }
    });
  }
}
