// What the Plotly charts share: colours from the style sheet, axes, and zoom that survives updates.

const CONFIG = { displayModeBar: false, showSendToCloud: false, showTips: false, doubleClick: "reset" };
const COLOURS = ["card", "ink", "muted", "faint", "rule", "blue", "orange", "green", "purple", "bad", "veil", ...[0, 1, 2, 3, 4, 5, 6].map((index) => `hue${index}`)];
const zooms = new Map();
const themes = {};

export const dark = matchMedia("(prefers-color-scheme: dark)");

export function colours() {
  const style = getComputedStyle(document.documentElement);
  themes[dark.matches] ??= Object.fromEntries(COLOURS.map((name) => [name, style.getPropertyValue(`--${name}`).trim()]));
  return themes[dark.matches];
}

export function fade(colour, opacity) {
  const [red, green, blue] = [1, 3, 5].map((start) => parseInt(colour.slice(start, start + 2), 16));
  return `rgba(${red},${green},${blue},${opacity})`;
}

export function axis(title, settings = {}) {
  const { rule } = colours();
  const plain = { gridcolor: rule, zeroline: false, automargin: true, ticklabelstandoff: 4, exponentformat: "none" };
  return { ...plain, title: { text: title, standoff: 8 }, ...settings };
}

/** A trace through `runs`, each a list of [x, y], with the pen lifted between runs. */
export function lines(runs, line, settings = {}) {
  return { ...points(runs.flatMap((run) => [...run, [null, null]])), mode: "lines", line, ...settings };
}

export function points(pairs, marker = {}, settings = {}) {
  const [x, y] = [0, 1].map((index) => pairs.map((pair) => pair[index]));
  return { type: "scatter", mode: "markers", hoverinfo: "skip", x, y, marker, ...settings };
}

/** The ranges that the user chose, by the name of the axis. */
export const zoomOf = (id) => zooms.get(id) ?? {};
export const isZoomed = () => [...zooms.values()].some((zoom) => Object.keys(zoom).length > 0);

export function resetZoom() {
  for (const id of zooms.keys()) zooms.set(id, {});
  document.dispatchEvent(new Event("zoom"));
}

export async function draw(id, traces, layout) {
  const element = document.getElementById(id);
  const { card, ink, muted, faint } = colours();
  for (const [name, range] of Object.entries(zoomOf(id))) Object.assign(layout[name], { range: [...range], autorange: false });
  await Plotly.react(element, traces, {
    width: element.clientWidth,
    height: element.clientHeight,
    margin: { l: 52, r: 6, t: 6, b: 40 },
    font: { family: getComputedStyle(element).fontFamily, size: 11, color: muted },
    hoverlabel: { bgcolor: card, bordercolor: faint, font: { color: ink } },
    paper_bgcolor: card,
    plot_bgcolor: card,
    showlegend: false,
    // On a touch screen a drag scrolls the page, unless the picture is at rest.
    dragmode: matchMedia("(pointer: coarse)").matches && !["paused", "past", "ended"].includes(document.body.dataset.state) ? false : "zoom",
    ...layout,
  }, CONFIG);
  if (!zooms.has(id)) watchZoom(element);
}

function watchZoom(element) {
  zooms.set(element.id, {});
  element.on("plotly_doubleclick", () => setTimeout(resetZoom));
  element.on("plotly_relayout", (change) => {
    for (const key of Object.keys(change).filter((key) => key.includes(".range["))) {
      const name = key.split(".")[0];
      zooms.get(element.id)[name] = [...element.layout[name].range];
    }
    document.dispatchEvent(new Event("zoom"));
  });
}
