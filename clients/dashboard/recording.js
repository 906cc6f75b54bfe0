// A dropped recording: analysed by the server, then shaped like live data for the views.

import { TrackLog } from "./csv.js";
import { BINS, profile } from "./shared.js";

const STEPS = 300;
const OPTIONS = ["array", "n_sources", "band_hz", "sensitivity_db", "ignore_sectors_deg"];

export async function analyse(server, file, stream) {
  const result = await server.locate(file, Object.fromEntries(OPTIONS.map((key) => [key, stream[key]])));
  const tracks = result.sources.map((source, index) => {
    const activeS = source.activity_s.reduce((sum, [start, end]) => sum + end - start, 0);
    return { ...source, id: index + 1, active: true, state: `${activeS.toFixed(1)} s` };
  });
  const log = new TrackLog(file.name);
  const block_s = result.duration_s / STEPS;
  const rows = Array.from({ length: STEPS }, (_, step) => {
    const time_s = (step + 1) * block_s;
    const sounding = ({ activity_s }) => activity_s.some(([start, end]) => start < time_s && end > time_s - block_s);
    return { time_s, block_s, profile: new Float32Array(BINS), tracks: tracks.filter(sounding) };
  });
  rows.forEach((row) => log.add(row));
  const whole = { time_s: 0, tracks, profile: profile(result.spectrum, result.grid) };
  return { rows, whole, log, durationS: result.duration_s, warnings: result.warnings };
}
