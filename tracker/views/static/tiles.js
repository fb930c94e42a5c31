// One set of map tiles. A tile that is missing is made up from a coarser one, or else left out.

const TILE_PX = 256;
const KEPT = 300; // About 80 MB once decoded, and several screens' worth.
const MOST_IN_VIEW = 120; // Zoomed far out from a file's coarsest tiles, there would be thousands.
const COARSER = 6; // Levels. A tile that is enlarged more than 64 times shows nothing.
const RETRY_MS = 30_000;
const SETTLE_MS = 150; // A zoom passes through levels that nobody looks at; their tiles are not asked for.

const MISSING = "No map tiles here";
const UNEXPLAINED = "The tile server gives no picture here, and does not tell this page why";

/** Why a picture failed to load, which an image does not say. Another host says only if it allows this page to ask. */
async function causeOf(url) {
  const ask = (mode) => fetch(url, { mode, referrerPolicy: "origin" }).catch(() => null);
  const response = await ask("cors");
  if (!response) return (await ask("no-cors")) ? UNEXPLAINED : "The tile server does not answer";
  const { status } = response;
  if ([204, 404, 410].includes(status)) return MISSING;
  if (response.ok) return "Map tiles here are damaged";
  if (status === 500 && response.type === "basic") return response.text().catch(() => "");
  return `The tile server ${status < 500 ? "refuses this page" : "fails"} (HTTP ${status})`;
}

export class Tiles {
  #tiles = new Map();
  #level = { zoom: null, since: 0 };
  #onChange;

  /** `layer` is as the daemon gives it. `onChange` is called when there is more to draw. */
  constructor(layer, onChange) {
    this.layer = layer;
    this.#onChange = onChange;
  }

  /** Returns whether any tile was drawn, and a `note` on those that were not. */
  draw({ view, context }) {
    const ideal = Math.round(Math.log2(360 / (TILE_PX * view.scale)));
    const zoom = Math.max(this.layer.min_zoom, Math.min(this.layer.max_zoom, ideal));
    const [count, side] = [2 ** zoom, 360 / 2 ** zoom];
    const index = (pixel) => view.worldAt(pixel).map((value, axis) => Math.floor((180 + (axis ? -value : value)) / side));
    const [[left, top], [right, bottom]] = [index([0, 0]), index(view.size)];
    if (ideal - zoom > COARSER) return { note: "Zoom out to see the map: its tiles are too coarse for this view" };
    if ((right - left + 1) * (bottom - top + 1) > MOST_IN_VIEW) return { note: "Zoom in to see the map: its tiles are too fine for this view" };
    const causes = new Set(); // With undefined among them while a tile is awaited.
    let drawn = false;
    const mayAsk = this.#hasSettled(zoom);
    // Whole device pixels, or seams would show between the tiles.
    const corner = (column, row) =>
      view.pixelOfWorld([column * side - 180, 180 - row * side]).map((at) => Math.round(at * devicePixelRatio) / devicePixelRatio);
    for (let row = Math.max(top, 0); row <= Math.min(bottom, count - 1); row += 1) {
      for (let column = left; column <= right; column += 1) {
        const { image, part } = this.#best(zoom, ((column % count) + count) % count, row, ideal - COARSER, mayAsk, causes);
        const [[x, y], [east, south]] = [corner(column, row), corner(column + 1, row + 1)];
        if (image) context.drawImage(image, ...part, x, y, east - x, south - y);
        drawn ||= Boolean(image);
      }
    }
    // The edge of a map is no fault, and goes unsaid while any of the map shows.
    const fault = [...causes].find((cause) => cause && cause !== MISSING && cause !== UNEXPLAINED);
    return { drawn, note: fault ?? (drawn || causes.has(undefined) ? "" : causes.has(UNEXPLAINED) ? UNEXPLAINED : MISSING) };
  }

  #hasSettled(zoom) {
    if (zoom !== this.#level.zoom) {
      this.#level = { zoom, since: performance.now() };
      setTimeout(this.#onChange, SETTLE_MS + 10);
    }
    return performance.now() - this.#level.since >= SETTLE_MS;
  }

  /** The finest picture at hand of this tile's ground. A coarser one is asked for only if the finer failed. */
  #best(zoom, column, row, coarsest, mayAsk, causes) {
    let awaited = false;
    for (let level = zoom; level >= Math.max(this.layer.min_zoom, coarsest); level -= 1) {
      const parts = 2 ** (zoom - level);
      const tile = this.#tile(level, Math.floor(column / parts), Math.floor(row / parts), mayAsk && !awaited);
      if (tile?.image) {
        const size = tile.image.naturalWidth / parts;
        return { image: tile.image, part: [(column % parts) * size, (row % parts) * size, size, size] };
      }
      awaited ||= !tile?.failedAt;
      causes.add(tile?.cause);
    }
    return {};
  }

  #tile(z, x, y, mayAsk) {
    const places = { z, x, y, "-y": 2 ** z - 1 - y };
    const url = this.layer.url.replace(/{(z|x|-?y)}/g, (_, name) => places[name]);
    let tile = this.#tiles.get(url);
    if (mayAsk && (!tile || performance.now() - tile.failedAt > RETRY_MS)) tile = this.#fetch(url, tile);
    if (tile) {
      this.#tiles.delete(url);
      this.#tiles.set(url, tile);
    }
    if (this.#tiles.size > KEPT) this.#tiles.delete(this.#tiles.keys().next().value);
    return tile;
  }

  /** A tile that is tried again counts as missing until it comes, so that the map does not blink. */
  #fetch(url, failed) {
    const tile = { failedAt: failed && performance.now(), cause: failed?.cause };
    const image = new Image();
    const settle = (outcome) => {
      Object.assign(tile, outcome);
      this.#onChange();
    };
    // Tile servers refuse a request that does not say which site it is for. This sends no path or query.
    image.referrerPolicy = "origin";
    image.onload = () => settle({ image, failedAt: undefined });
    image.onerror = async () => {
      settle({ failedAt: performance.now() });
      settle({ cause: await causeOf(url) });
    };
    image.src = url;
    return tile;
  }
}
