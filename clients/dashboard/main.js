// Holds what is shown, and wires the data to the views and the controls.
//
// The dashboard is plain ES modules with no build step. connection.js uses the API, data/ holds
// what it returns, views/ draws that, controls/ takes input, and audio/ plays and records. The
// page's policy allows no inline script or style, and nothing from another host.

import { Server } from "./connection.js";
import { Gestures } from "./controls/gestures.js";
import { HistoryCard } from "./controls/history.js";
import { ListenPanel } from "./controls/listen.js";
import { PlaybackPanel } from "./controls/playback.js";
import { Preferences } from "./controls/preferences.js";
import { SectorList } from "./controls/sectors.js";
import { SettingsForm } from "./controls/settings.js";
import { UploadForm } from "./controls/upload.js";
import { ZoneEditor } from "./controls/zones.js";
import { TrackLog } from "./data/csv.js";
import { Live } from "./data/live.js";
import { Recording } from "./data/recording.js";
import { Session } from "./data/session.js";
import { Site } from "./data/site.js";
import { $, download, setText, showText } from "./dom.js";
import { Compass } from "./views/compass.js";
import { showAccess, showStatus, showStreams } from "./views/header.js";
import { Meters } from "./views/meters.js";
import { Notices } from "./views/notices.js";
import { showRecording } from "./views/recording.js";
import { SiteCards } from "./views/site.js";
import { azimuthAxis, elevationAxis, Timeline } from "./views/timeline.js";
import { TrackTable } from "./views/tracks.js";

const PAPER_SCENE = "simulated scene of the paper";
const VIEW_ONLY = "This token may only view. To change anything, sign out and enter the full token.";

let live = null;
let recording = null;
let site = null;
let wantsBeamformer = null; // Until the user chooses, it is drawn for the paper's scene alone.
let isDrawDue = false;
const logs = new Map(); // By stream, so that none is lost by looking at another.
const changing = []; // The Live or Recording of each change that is on its way.

const shown = () => recording ?? live;
const mayChange = () => session.mayChange && Boolean(recording ?? live?.link === "open");
const audio = () => (recording ? playback : listen);

const server = new Server();
const session = new Session(server, followSession);
const notices = new Notices();
const preferences = new Preferences(redraw);
const compass = new Compass($("compass"), $("legend"));
const azimuths = new Timeline($("waterfall"));
const elevations = new Timeline($("elevations"));
const table = new TrackTable($("tracks"), (id) => audio().pickTrack(id));
const meters = new Meters($("levels"));
const siteCards = new SiteCards(switchTo);
const settings = new SettingsForm({ change, redraw });
const sectors = new SectorList(change);
const zones = new ZoneEditor({ change, redraw });
const historyCard = new HistoryCard(server);
const upload = new UploadForm({ open: openRecording, changeArray: () => recording && analyse() });
const listen = new ListenPanel(server, notices, redraw);
const playback = new PlaybackPanel(notices, redraw);
new Gestures(compass, $("sweep"), zones, {
  pickTrack: (id) => audio().pickTrack(id),
  pickDirection: (azimuthDeg) => audio().pickDirection(azimuthDeg),
  ignore: (sector) => sectors.ignore(sector),
  mayIgnore: () => mayChange() && Boolean(shown().setup),
});

function redraw() {
  if (!isDrawDue) requestAnimationFrame(draw);
  isDrawDue = true;
}

function draw() {
  isDrawDue = false;
  const [data, { convention }, status] = [shown(), preferences, session.statusOf(live)];
  document.body.classList.toggle("stale", data?.isStale ?? true);
  showAccess(session);
  showStatus(recording ? { state: "recording" } : status, data);
  notices.showCompiling(session.compiling);
  if (recording) notices.show(session.state === "signed_out" ? session.problem : "", recording.warnings);
  else notices.show(status.detail, [...(live?.warnings ?? []), ...(site?.now.warnings ?? [])]);
  showRecording(recording);
  siteCards.draw(recording ? null : site, live?.name);
  drawControls(data, convention);
  compass.draw(data, convention, audio().playing, zones.draft);
  table.draw(data, convention, audio());
  showText($("no-tracks"), data?.now?.tracks.length ? "" : emptyText(data));
  setText($("angle-name"), convention.name);
  const gridDeg = data?.setup?.grid.elevation_deg;
  $("elevations").parentElement.hidden = !gridDeg;
  azimuths.draw(data, azimuthAxis(convention), data === live);
  if (gridDeg) elevations.draw(data, elevationAxis(gridDeg), data === live);
}

function drawControls(data, convention) {
  settings.draw(data, mayChange(), changing.includes(data));
  sectors.draw(data, convention, mayChange());
  zones.draw(data, convention, mayChange());
  setText($("scope"), scopeText());
  upload.draw(session);
  historyCard.follow(recording ? null : live);
  $("beamformer").checked = wantsBeamformer ?? live?.setup?.source === PAPER_SCENE;
  $("beamformer").parentElement.hidden = Boolean(recording);
  live?.askForBeamformer(!recording && live.link === "open" && $("beamformer").checked);
  $("download").disabled = !data?.log;
  $("live-audio").hidden = $("levels-card").hidden = Boolean(recording);
  if (!recording) listen.draw(live, session.about, convention);
  playback.draw(recording);
}

function scopeText() {
  if (session.about?.access === "view") return VIEW_ONLY;
  if (recording) return "These apply to the recording alone.";
  if (live?.link === "open") return "These apply to the stream, for every viewer.";
  return live?.settings ? "These were the last known." : "";
}

function emptyText(data) {
  if (!data || data.isStale) return "";
  if (data.now) return recording ? "No source was found." : "No source is tracked.";
  return recording ? "" : "Waiting for the next frame.";
}

/** Run an action on what is shown now. Resolves to whether it worked, and shows why if not. */
async function attempt(action) {
  const data = shown();
  changing.push(data);
  redraw();
  const hasWorked = await notices.attempt(
    () => action(data),
    () => data === shown(),
  );
  changing.splice(changing.indexOf(data), 1);
  redraw();
  return hasWorked;
}

function change(edit) {
  return attempt((data) => data.change(edit));
}

/** Close the live stream, and open the one with this id if there is one. */
function follow(id) {
  live?.close();
  listen.stop();
  meters.clear();
  live = null;
  if (!id) return;
  if (!logs.has(id)) logs.set(id, new TrackLog(id));
  live = new Live(server, id, logs.get(id), {
    changed(frame) {
      if (frame) meters.show(frame, live.setup.array);
      if (!frame || !recording) redraw();
    },
    lost: () => session.poll(),
    restarted: () => listen.holdDirection(),
  });
}

function switchTo(id) {
  history.replaceState(null, "", `?stream=${encodeURIComponent(id)}`);
  $("stream").value = id;
  follow(id);
  setRecording(null);
}

function followSession() {
  const [isSignedOut, ids] = [session.state === "signed_out", session.streams.map(({ id }) => id)];
  const wanted = new URLSearchParams(location.search).get("stream") || (ids.includes("default") ? "default" : ids[0]);
  if (isSignedOut) follow(null);
  else if (!live && session.state === "online") follow(wanted);
  const hasSite = !isSignedOut && session.about?.has_site;
  if (!hasSite) site?.close();
  site = hasSite ? (site ?? new Site(server, redraw)) : null;
  showStreams(ids, live?.name);
  redraw();
}

function setRecording(next) {
  recording?.cancel();
  recording = next;
  notices.showError("");
  redraw();
}

async function openRecording(files) {
  await session.poll();
  const [size, limitMb] = [files.reduce((sum, file) => sum + file.size, 0), session.about?.max_upload_mb];
  if (!session.mayChange) return notices.showError(session.problem || VIEW_ONLY);
  if (size > limitMb * 2 ** 20) {
    return notices.showError(limitMb ? `This server takes recordings of up to ${limitMb} MB.` : UploadForm.NONE_TAKEN);
  }
  listen.stop();
  setRecording(new Recording(server, files, redraw));
  analyse();
}

function analyse() {
  const stream = session.streams.find(({ id }) => id === live?.name);
  const inherited = upload.array ? undefined : { ...stream, ...live?.settings };
  attempt((data) => data.useArray(upload.array || inherited.array, inherited));
}

$("stream").addEventListener("change", ({ target }) => switchTo(target.value));
$("download").addEventListener("click", () => {
  download(shown().log.toBlob(preferences.convention), `${recording?.stem ?? live.name}-tracks.csv`);
});
$("beamformer").addEventListener("change", ({ target }) => {
  wantsBeamformer = target.checked;
  redraw();
});
$("back").addEventListener("click", () => setRecording(null));
$("cancel").addEventListener("click", () => recording.cancel());
$("retry").addEventListener("click", () => attempt((data) => data.retry()));
addEventListener("resize", redraw);
session.poll();
