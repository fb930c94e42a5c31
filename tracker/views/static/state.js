// The word beside the title, and the notice under it.

import { duration } from "./format.js";

/** Returns [state, notice]. `isKnown` says that the daemon has the track, whose history is on its way. */
export function describeState({ lost, status, paused, past, settings, newest, track, isKnown }) {
  if (lost) return ["disconnected", "The tracker does not answer. This page keeps trying, and shows what it last knew."];
  if (!status) return ["connecting", ""];
  const faults = Object.entries(status.health.faults).map(([link, cause]) => ` The ${link} fails: ${cause}.`).join("");
  if (past) return ["past", faults];
  if (paused) return ["paused", faults];
  if (!newest && isKnown) return ["connecting", faults];
  if (!status.health.ready && !faults && !newest) return ["waiting", "The tracker is starting. The first run compiles its kernels."];
  if (settings.ended) return ["ended", newest || track === null ? faults : `The recording has no track “${track}”.`];
  if (!newest) {
    const urls = Object.keys(status.health.inputs).join(", ");
    return ["waiting", `Waiting for a bearing${track === null ? "" : ` of “${track}”`}${urls && ` on ${urls}`}.${faults}`];
  }
  if (newest.status === "ended") return ["ended", faults];
  if (status.age_s > status.stale_s) {
    return ["stale", `No new estimate for ${duration(status.age_s)}. The target may have left the ellipse since.${faults}`];
  }
  return ["live", faults];
}
