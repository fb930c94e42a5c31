// The word beside the title, and the notice under it.

import { duration } from "./format.js";

/** Returns [state, notice]. */
export function describeState({ live, lost, paused, past, track }) {
  const { status, scene, store: { newest, settings } } = live;
  if (lost?.refusal) return ["refused", `The tracker refuses this page, which shows what it last knew. ${lost.refusal}`];
  if (lost) return ["disconnected", "The tracker does not answer. This page keeps trying, and shows what it last knew."];
  if (!status) return ["connecting", ""];
  const faults = Object.entries(status.health.faults).map(([link, cause]) => ` The ${link} fails: ${cause}.`).join("") +
    (status.truth_fault ? ` The truth is not shown: ${status.truth_fault}.` : "");
  if (past) return ["past", faults];
  if (paused) return ["paused", faults];
  if (!newest && scene.targets.has(track)) return ["connecting", faults]; // Its history is on its way.
  if (!status.health.ready && !faults && !newest) return ["waiting", "The tracker is starting. The first run compiles its kernels."];
  if (settings.ended) return ["ended", newest || track === null ? faults : `The recording has no track “${track}”.`];
  if (status.due_s) {
    const advice = "To hurry it, replay with a higher --speed, or with --max-wait 1.";
    return ["waiting", `The recording is silent. Its next bearing is due in ${duration(Math.ceil(status.due_s))}. ${advice}${faults}`];
  }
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
