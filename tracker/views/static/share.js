// Takes the position elsewhere: to the clipboard, or to a phone's map.

import { element, write } from "./figures.js";

const SAID_MS = 1500;
const byId = (id) => document.getElementById(id);
let plain = "";

/** Plain numbers that a map's search box takes: latitude first, to a centimetre. */
export function offerPosition({ lat, lon, state, ellipse }) {
  const isPlaced = lat !== undefined;
  const numbers = isPlaced ? [lat.toFixed(7), lon.toFixed(7)] : [state.x.toFixed(3), state.y.toFixed(3)];
  plain = numbers.join(", ");
  byId("geo").hidden = !isPlaced;
  if (isPlaced) byId("geo").href = `geo:${numbers.join(",")};u=${Math.ceil(ellipse.major_m)}`;
}

/** Browsers give the clipboard only to pages on https or localhost. Elsewhere the older command still works. */
async function copy(text) {
  try {
    await navigator.clipboard.writeText(text);
    return true;
  } catch {
    const holder = Object.assign(element("textarea", text, "unseen"), { readOnly: true });
    document.body.append(holder);
    holder.select();
    const isCopied = document.execCommand("copy");
    holder.remove();
    return isCopied;
  }
}

byId("copy").addEventListener("click", async () => {
  write("copy", (await copy(plain)) ? "Copied" : "Not allowed");
  setTimeout(() => write("copy", "Copy"), SAID_MS);
});
