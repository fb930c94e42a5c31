// All that the page knows of one time. Every card, and the clock, is drawn from the same moment.

import { Scene } from "./scene.js";
import { Store } from "./store.js";

export class Moment {
  scene = new Scene();
  /** The daemon's last `status` event. A past moment has none, since the daemon keeps no earlier counts. */
  status = null;
  /** Of a past moment: its `time`, the neighbouring times `back` and `on`, and the track's `first` that is held. */
  place = null;
  /** The viewer's clock when this moment stopped following the daemon, or null while it follows. */
  frozenAt = null;

  /** `settings` are those of the stream's `start` event. */
  constructor(settings) {
    this.store = new Store(settings);
  }

  /** Takes one of the daemon's events. */
  take(name, data) {
    if (name === "scene") this.scene = new Scene(this.store.settings.trail).update(data);
    else if (name === "targets") this.scene.update(data);
    else if (name === "tracks") this.scene.keepOnly(data);
    else if (name === "status" || name === "place") this[name] = data;
    else if (name === "start") [this.store, this.frozenAt] = [new Store(data), null];
    else this.store.take(name, data);
  }

  freeze() {
    this.frozenAt ??= performance.now() / 1000;
    return this;
  }

  copy() {
    return Object.assign(new Moment(), this, { store: this.store.copy(), scene: this.scene.copy() });
  }

  /** Whether "now" and "ago" are true of it. */
  get isPresent() {
    return !this.place && this.frozenAt === null && !this.store.settings.ended;
  }

  /** On the data's clock. Live tracks need not share one; those of a recording do. */
  get time() {
    const others = this.store.settings.is_replay ? [...this.scene.targets.values()] : [];
    const latest = others.reduce((most, { time }) => Math.max(most, time), this.store.newest?.time ?? -Infinity);
    return this.place?.time ?? (Number.isFinite(latest) ? latest : this.status?.span?.[1]);
  }

  /** The times that the slider covers, up to this one. */
  get span() {
    return this.status?.span ? [Math.min(this.status.span[0], this.time), this.time] : null;
  }

  /** Each target with its phase. `latest` is the moment that a past one was reached from. */
  targets(latest, speed) {
    const time = this.place || this.store.settings.is_replay ? this.time : null;
    const now = this.frozenAt ?? performance.now() / 1000;
    return this.scene.phases({ time, now, speed, span: latest.span ?? [0, 0], staleS: latest.status?.stale_s });
  }
}
