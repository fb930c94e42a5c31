// Every target in brief: where it is, its trail, and whether it is new, silent or ended.

const NEW_S = 3; // How long a birth is marked, on the viewer's clock.
const ENDED_S = 6; // How long an ended target stays on the map.
const OF_RECORDING = 1 / 25; // However fast a recording is played, no mark outlasts this share of it.

export const byName = new Intl.Collator("en", { numeric: true }).compare;

export class Scene {
  targets = new Map();

  /** `trail` is the most marks that a target keeps. */
  constructor(trail) {
    this.trail = trail;
  }

  /** Takes the daemon's targets. Each of their marks is [time, x, y, whether a line leads to it]. */
  update(targets) {
    for (const { age_s, marks, ...target } of targets) {
      const earlier = this.targets.get(target.name)?.marks.filter(([time]) => time < marks[0][0]) ?? [];
      const [time, ...spot] = marks.at(-1).slice(0, 3);
      const heardAt = performance.now() / 1000 - age_s;
      this.targets.set(target.name, { ...target, time, spot, heardAt, marks: [...earlier, ...marks].slice(-this.trail) });
    }
    return this;
  }

  keepOnly(names) {
    const kept = new Set(names);
    for (const name of this.targets.keys()) if (!kept.has(name)) this.targets.delete(name);
  }

  copy() {
    return Object.assign(new Scene(this.trail), { targets: new Map(this.targets) });
  }

  /**
   * Each target with its `phase`: new, live, silent, ended, or gone from the map.
   *
   * Live tracks need not share a clock, so their ages are the viewer's. In a recording or in the past, ages
   * count back from `time`, at `speed` seconds of the data for each of the viewer's.
   */
  phases({ time, now, speed, span, staleS }) {
    const pace = time === null ? 1 : Math.min(speed, ((span[1] - span[0]) * OF_RECORDING) / ENDED_S || speed);
    return [...this.targets.values()].map((target) => {
      const age = time === null ? now - target.heardAt : (time - target.time) / pace;
      let phase = (target.time - target.born) / pace + age < NEW_S ? "new" : "live";
      if (age > (time === null ? staleS : (staleS * speed) / pace)) phase = "silent";
      if (target.ended) phase = age < ENDED_S ? "ended" : "gone";
      return { ...target, phase };
    });
  }
}

/** The same for a name on every page. Names that count up take the colours in turn. */
export function hueOf(name) {
  const [, stem, number] = name.match(/^(.*?)(\d{0,6})$/s);
  return ([...stem].reduce((sum, letter) => (31 * sum + letter.codePointAt(0)) % 9973, 0) + Number(number)) % 7;
}
