// The list of targets, with their births and ends. Rows are reused, so that a click or the focus is not lost.

import { element, setText, write } from "./figures.js";
import { clock, count, length } from "./format.js";
import { byName, hueOf } from "./scene.js";

const MAX_ROWS = 300; // The Track menu lists the rest.
const rows = new Map();

/** Those that have ended come last, the latest first. */
const inOrder = (a, b) => a.ended - b.ended || (a.ended && b.time - a.time) || byName(a.name, b.name);

export function showTargets(targets, track, onSelect) {
  const list = document.getElementById("targets");
  const listed = targets.toSorted(inOrder).slice(0, MAX_ROWS);
  const names = new Set(listed.map(({ name }) => name));
  for (const [name, row] of rows) if (!names.has(name) && rows.delete(name)) row.remove();
  let next = list.firstChild;
  for (const target of listed) {
    if (!rows.has(target.name)) rows.set(target.name, newRow(target.name, onSelect));
    const row = rows.get(target.name);
    if (row === next) next = next.nextSibling;
    else list.insertBefore(row, next);
    const [, , spread, life] = row.children;
    setText(spread, target.ended ? "" : `±${length(target.ellipse[0])}`);
    setText(life, lifeOf(target));
    if (row.dataset.phase !== target.phase) row.dataset.phase = target.phase;
    if (row.ariaCurrent !== `${target.name === track}`) row.ariaCurrent = target.name === track;
  }
  const ended = targets.filter((target) => target.ended).length;
  write("targets-note", `${count(targets.length - ended)} tracked${ended ? ` · ${count(ended)} ended` : ""}`);
}

function lifeOf({ phase, ended, born, time }) {
  if (ended) return `${clock(born)} to ${clock(time)}`;
  return phase === "silent" ? `last at ${clock(time)}` : `${phase === "new" ? "new at" : "since"} ${clock(born)}`;
}

function newRow(name, onSelect) {
  const row = Object.assign(element("button", ""), { type: "button", title: name, onclick: () => onSelect(name) });
  row.style.setProperty("--hue", `var(--hue${hueOf(name)})`);
  row.append(element("i", ""), element("b", name), element("span", ""), element("span", ""));
  return row;
}
