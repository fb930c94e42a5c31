// Draws one part of the page when asked, but never so often that the page stops answering.

const REST = 4; // Times as long as it drew, so that no part takes over a fifth of a slow device.

/** A hidden tab draws nothing. */
export class Painter {
  #gapMs;
  #draw;
  #timer = null;
  #restsUntil = 0;
  #isBusy = false;
  #isOwed = false;

  constructor(gapMs, draw) {
    this.#gapMs = gapMs;
    this.#draw = draw;
  }

  /** `soon` is for what the user did, and cuts the rest short. */
  ask({ soon = false } = {}) {
    this.#isOwed = true;
    if (this.#isBusy || (this.#timer !== null && !soon)) return;
    clearTimeout(this.#timer);
    const wait = soon ? 0 : this.#restsUntil - performance.now();
    if (wait > 0) this.#timer = setTimeout(() => this.#next(), wait);
    else this.#next();
  }

  #next() {
    [this.#timer, this.#isBusy] = [null, true];
    requestAnimationFrame(async () => {
      const start = performance.now();
      this.#isOwed = false;
      try {
        const drawing = this.#draw();
        const spent = performance.now() - start;
        this.#restsUntil = start + Math.max(this.#gapMs, (1 + REST) * spent);
        await drawing;
      } finally {
        this.#isBusy = false;
        if (this.#isOwed) this.ask();
      }
    });
  }
}
