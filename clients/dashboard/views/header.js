// The streams to choose from, and the status of the one that is followed.

import { $, setText, showText } from "../dom.js";
import { durationText } from "./units.js";

const STATES = {
  connecting: "Connecting",
  compiling: "Compiling",
  running: "Live",
  no_input: "No input",
  ended: "Ended",
  failed: "Failed",
  offline: "Reconnecting",
  missing: "No stream",
  signed_out: "Signed out",
  recording: "Recording",
};

export function showStreams(ids, chosen) {
  const select = $("stream");
  const listed = [...new Set([...ids, chosen].filter(Boolean))].sort();
  if (String(listed) !== String([...select.options].map(({ value }) => value))) {
    select.replaceChildren(...listed.map((id) => new Option(id, id)));
  }
  if (chosen && select.value !== chosen) select.value = chosen;
}

export function showAccess({ about, state }) {
  $("sign-out").hidden = !about?.needs_token && state !== "signed_out";
  setText($("sign-out").firstElementChild, state === "signed_out" ? "Sign in" : "Sign out");
}

export function showStatus({ state, latency_ms, dropped_blocks, listeners }, shown) {
  $("state").dataset.state = state;
  setText($("state"), STATES[state] ?? state);
  showText($("pace"), shown?.isSlow ? `A frame every ${durationText(shown.blockS)}` : "");
  showText($("listeners"), listeners ? `${listeners} listening` : "");
  setText($("latency"), state === "running" && latency_ms ? `${latency_ms.toFixed(1)} ms` : "–");
  setText($("dropped"), dropped_blocks ?? "–");
}
