// What the tracker does between bearings: the window fills, and the Monte Carlo error falls.

import { axis, colours, draw, fade, lines, points } from "./chart.js";
import { lengthAxis } from "./timeline.js";

const STILL = { fixedrange: true };
const MARGIN = { l: 46, r: 4, t: 4, b: 38 };

export function drawLevels({ estimates, newest: { levels } }) {
  const colour = colours();
  const steps = levels.map((_, index) => index + 1 - levels.length);
  const marked = steps.filter((step) => step % Math.ceil(levels.length / 8) === 0);
  // The scale follows recent estimates too: one that fitted the bars alone would hide their growth.
  const most = Math.max(...estimates.slice(-30).map((estimate) => Math.max(1, ...estimate.levels)));
  const bars = {
    type: "bar",
    x: steps,
    y: levels,
    marker: { color: steps.map((step) => (step ? fade(colour.faint, 0.6) : colour.green)), cornerradius: 3 },
    hovertemplate: "%{y:,} particles<extra></extra>",
  };
  return draw("levels", [bars], {
    margin: MARGIN,
    bargap: 0.25,
    xaxis: axis("Steps back from the newest", {
      ...STILL, showgrid: false, tickangle: 0, tickvals: marked, ticktext: marked.map((step) => (step ? `${-step}` : "new")),
      range: [Math.min(steps[0], -3) - 0.5, 0.5],
    }),
    yaxis: axis("", { ...STILL, range: [0, 1.04 * most], tickformat: "~s", nticks: 4 }),
  });
}

export function drawRefinement({ refinements }) {
  const colour = colours();
  const runs = refinements.map((steps) => steps.map(({ particles, error }) => [particles, error]));
  const [earlier, current] = [runs.slice(0, -1), runs.at(-1)];
  const powers = runs.flat().map(([particles]) => Math.log10(Math.max(particles, 1)));
  const range = [Math.floor(Math.min(...powers) - 0.01) - 0.1, Math.ceil(2 * Math.max(...powers) + 0.01) / 2 + 0.1];
  const traces = [
    lines(earlier, { color: fade(colour.faint, 0.5), width: 1 }),
    points(earlier.map((run) => run.at(-1)), { size: 5, color: colour.faint }),
    lines([current], { color: colour.green, width: 2 }, {
      mode: "lines+markers", marker: { size: 6 }, hoverinfo: "all", hovertemplate: "±%{y:.2~r} m with %{x:,} particles<extra></extra>",
    }),
  ];
  return draw("refinement", traces, {
    margin: MARGIN,
    xaxis: axis("Particles", { ...STILL, type: "log", range, dtick: 1, tickformat: "~s" }),
    yaxis: axis("", { ...STILL, ...lengthAxis(runs.flat().map(([, error]) => error)) }),
  });
}
