// Wires the connection to the views.

import { Compass } from "./compass.js";
import { Server } from "./connection.js";
import { TrackLog } from "./csv.js";
import { Meters, showTracks } from "./panels.js";
import { analyse } from "./recording.js";
import { SettingsForm } from "./settings.js";
import { profile } from "./shared.js";
import { Waterfall, WINDOW_S } from "./waterfall.js";

const STATES = { running: "Live", no_input: "No input", ended: "Ended", failed: "Failed", offline: "Reconnecting" };
const WARNING_MS = 3000;

const $ = (id) => document.getElementById(id);
const server = new Server();
const compass = new Compass($("compass"), $("legend"));
const waterfall = new Waterfall($("waterfall"));
const meters = new Meters($("levels"));
const form = new SettingsForm($("settings"), (change) => attempt(() => server.change(stream.id, change)));
const notices = { status: "", warnings: "", action: "" };

let feed, stream, log, recording, warningTimer;
let rows = [];
let state = "offline";
let drawing = false;

function notify(kind, text) {
  notices[kind] = text;
  const all = Object.values(notices).filter(Boolean).join("\n");
  if ($("notice").textContent !== all) Object.assign($("notice"), { textContent: all, hidden: !all });
}

/** Run what the user asked for, and show why if it fails. */
async function attempt(action) {
  try {
    notify("action", "");
    if (!stream) throw new Error("There is no stream yet, and so no array.");
    await action();
  } catch (error) {
    notify("action", error.message);
  }
}

function draw() {
  if (drawing) return;
  drawing = true;
  requestAnimationFrame(() => {
    drawing = false;
    document.body.classList.toggle("stale", !recording && state !== "running");
    if (!stream) return;
    const current = recording ? [recording.whole] : rows;
    const tracks = current.at(-1)?.tracks ?? [];
    compass.draw(current);
    waterfall.draw(recording?.rows ?? rows, recording?.durationS);
    showTracks($("tracks").tBodies[0], tracks);
    $("no-tracks").hidden = tracks.length > 0;
  });
}

function showStatus(status) {
  state = $("state").dataset.state = status.state;
  if ($("state").textContent !== STATES[state]) $("state").textContent = STATES[state];
  $("latency").textContent = state === "running" && status.latency_ms ? `${status.latency_ms.toFixed(1)} ms` : "–";
  $("dropped").textContent = status.dropped_blocks ?? "–";
  notify("status", status.detail);
  draw();
}

function takeFrame(frame) {
  if (frame.time_s < rows.at(-1)?.time_s) rows = []; // The stream has started again.
  const { spectrum, ...rest } = frame;
  rows.push({ ...rest, block_s: stream.block_s, profile: profile(spectrum, stream.grid) });
  while (frame.time_s - rows[0].time_s > WINDOW_S) rows.shift();
  log.add(frame);
  meters.show(frame);
  if (frame.warnings.length) {
    notify("warnings", frame.warnings.join("\n"));
    clearTimeout(warningTimer);
    warningTimer = setTimeout(() => notify("warnings", ""), WARNING_MS);
  }
  draw();
}

function follow(id) {
  feed?.close();
  [feed, log, rows] = [server.subscribe(id), new TrackLog(id), []];
  showRecording(null);
  const on = (type, handle) => feed.addEventListener(type, ({ detail }) => handle(detail));
  let refusal = "";
  on("stream", (message) => {
    [stream, refusal] = [message, ""];
    compass.setUp(stream);
    meters.setUp(stream.array);
    form.show(stream);
    showStatus(stream);
  });
  on("frame", takeFrame);
  on("status", showStatus);
  on("error", ({ detail }) => (refusal = detail));
  on("disconnected", () => showStatus({ state: "offline", detail: refusal || "The server does not answer." }));
}

async function listStreams() {
  const ids = (await server.streams().catch(() => null))?.map(({ id }) => id);
  if (ids && !feed) {
    const wanted = new URLSearchParams(location.search).get("stream") ?? (ids.includes("default") ? "default" : ids[0]);
    if (wanted) follow(wanted);
    else showStatus({ state: "no_input", detail: "There is no stream yet. Start one with: sbldoa push" });
  }
  const shown = [...new Set([...(ids ?? []), ...(log ? [log.name] : [])])].sort();
  if (ids && String(shown) !== String([...$("stream").options].map(({ value }) => value))) {
    $("stream").replaceChildren(...shown.map((id) => new Option(id, id, false, id === log?.name)));
  }
  setTimeout(listStreams, feed ? 3000 : 500);
}

function showRecording(analysed, text = "") {
  recording = analysed;
  $("recording").hidden = !text;
  $("recording").firstElementChild.textContent = text;
  draw();
}

function openFile(file) {
  if (!file) return;
  attempt(async () => {
    showRecording(null, `Analysing ${file.name}…`);
    const analysed = await analyse(server, file, stream).finally(() => showRecording(null));
    showRecording(analysed, [`Showing ${file.name}, ${analysed.durationS.toFixed(1)} s.`, ...analysed.warnings].join(" "));
  });
}

$("stream").addEventListener("change", ({ target }) => {
  history.replaceState(null, "", `?stream=${encodeURIComponent(target.value)}`);
  follow(target.value);
});
$("download").addEventListener("click", () => attempt(() => (recording?.log ?? log).download()));
$("back").addEventListener("click", () => showRecording(null));
$("file").addEventListener("change", ({ target }) => {
  openFile(target.files[0]);
  target.value = "";
});
for (const type of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(type, (event) => {
    event.preventDefault();
    document.body.classList.toggle("dragging", type === "dragover");
    if (type === "drop") openFile(event.dataTransfer.files[0]);
  });
}

const darkSystem = matchMedia("(prefers-color-scheme: dark)");
const theme = document.documentElement.dataset;
theme.theme = localStorage.theme ?? "";
$("theme").addEventListener("click", () => {
  const dark = theme.theme ? theme.theme === "dark" : darkSystem.matches;
  theme.theme = localStorage.theme = dark ? "light" : "dark";
  draw();
});
darkSystem.addEventListener("change", draw);
addEventListener("resize", draw);
listStreams();
