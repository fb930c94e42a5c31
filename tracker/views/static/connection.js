// One event stream that outlives the daemon's restarts.

const RETRY_MS = 1000; // About as long as a daemon takes to start.
// The daemon sends its status every second, so this much silence is a dead link that nothing closed.
const SILENCE_MS = 8000;

/** Opens the stream of one track, and opens it again whenever it fails or falls silent. */
export class Connection {
  #handlers;
  #onLost;
  #source = null;
  #timer = null;

  /** `handlers` maps an event's name to a function of its parsed data. */
  constructor(handlers, onLost) {
    this.#handlers = handlers;
    this.#onLost = onLost;
  }

  open(track) {
    this.close();
    const query = new URLSearchParams(track === null ? { page: 1 } : { page: 1, track });
    const retry = () => {
      this.close();
      this.#onLost();
      this.#after(RETRY_MS, () => this.open(track));
    };
    this.#source = new EventSource(`events?${query}`);
    this.#source.onerror = retry;
    this.#after(SILENCE_MS, retry);
    for (const [name, handle] of Object.entries(this.#handlers)) {
      this.#source.addEventListener(name, (event) => {
        if (name === "status") this.#after(SILENCE_MS, retry);
        handle(JSON.parse(event.data));
      });
    }
  }

  close() {
    this.#source?.close();
    clearTimeout(this.#timer);
  }

  #after(delay, action) {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(action, delay);
  }
}
