// Reads the daemon's events, and keeps one stream of them open across its restarts.

const RETRY_MS = 1000; // About as long as a daemon takes to start.
// The daemon sends its status every second, so this much silence is a dead link that nothing closed.
const SILENCE_MS = 8000;

/** Yields lists of [name, data] as they arrive. Unlike `EventSource`, a failure gives the daemon's `refusal`. */
export async function* readEvents(url, signal) {
  const response = await fetch(url, { signal, cache: "no-store" });
  if (!response.ok) {
    const isDaemons = [401, 403, 503].includes(response.status) && response.headers.get("Content-Type")?.startsWith("text/plain");
    throw Object.assign(new Error(response.statusText), { refusal: isDaemons ? await response.text() : undefined });
  }
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = "", chunk; !(chunk = await reader.read()).done; ) {
    const events = (rest + chunk.value).split("\n\n");
    rest = events.pop();
    yield events.map((event) => event.match(/^(?:event: (\w+)\n)?data: (.*)$/s)).filter(Boolean)
      .map(([, name = "message", data]) => [name, JSON.parse(data)]);
  }
}

/** Opens the stream of one track, and opens it again whenever it fails or falls silent. */
export class Connection {
  #onEvent;
  #onLost;
  #current = null;
  #timer = null;

  /** Calls `onEvent(name, data)`, and `onLost(refusal)` with the daemon's words if it gave any. */
  constructor(onEvent, onLost) {
    this.#onEvent = onEvent;
    this.#onLost = onLost;
  }

  async open(track) {
    this.#current?.abort();
    const own = (this.#current = new AbortController());
    const query = new URLSearchParams(track === null ? { page: 1 } : { page: 1, track });
    let refusal;
    try {
      this.#after(SILENCE_MS, () => own.abort());
      for await (const events of readEvents(`events?${query}`, own.signal)) {
        if (own === this.#current) this.#after(SILENCE_MS, () => own.abort());
        for (const event of events) if (own === this.#current) this.#deliver(event);
      }
    } catch (error) {
      refusal = error.refusal;
    }
    if (own !== this.#current) return;
    this.#after(RETRY_MS, () => this.open(track));
    this.#onLost(refusal);
  }

  /** A fault of the page's own must not read as a lost link. */
  #deliver(event) {
    try {
      this.#onEvent(...event);
    } catch (error) {
      reportError(error);
    }
  }

  #after(delay, action) {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(action, delay);
  }
}
