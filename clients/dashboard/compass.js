// The compass, seen from +z: azimuth runs counter-clockwise from +x, which points right.

import { BINS, channelsOf, colourOf, turn } from "./shared.js";

const RIM = 100;
const HUB = 28;
const HORIZON = 91;
const TRAIL_S = 5;

function add(parent, name, attributes = {}, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.textContent = text;
  parent.append(element);
  return element;
}

function point(azimuthDeg, radius) {
  const angle = (azimuthDeg * Math.PI) / 180;
  return [radius * Math.cos(angle), -radius * Math.sin(angle)].map((value) => +value.toFixed(2));
}

/** Away from the horizon, up or down, is towards the centre. */
const radiusOf = (elevationDeg) => HORIZON - ((HORIZON - HUB - 5) * Math.abs(elevationDeg ?? 0)) / 90;
const placeOf = (direction) => point(direction.azimuth_deg, radiusOf(direction.elevation_deg));

function sector(from, to) {
  const large = +(to - from > 180);
  return `M${point(from, HUB)}L${point(from, RIM)}A${RIM},${RIM} 0 ${large} 0 ${point(to, RIM)}` +
    `L${point(to, HUB)}A${HUB},${HUB} 0 ${large} 1 ${point(from, HUB)}Z`;
}

export class Compass {
  #facingDeg = null; // Set where a direction has a twin in the drawing's plane.

  constructor(svg, legend) {
    this.svg = svg;
    this.legend = legend;
  }

  /** Draw what depends on the stream alone. */
  setUp(stream) {
    this.svg.replaceChildren();
    const dial = add(this.svg, "g");
    const upright = stream.facing && Math.abs(stream.facing[2]) < 0.01;
    this.#facingDeg = upright ? (Math.atan2(stream.facing[1], stream.facing[0]) * 180) / Math.PI : null;
    if (upright) add(dial, "path", { class: "blind", d: sector(this.#facingDeg + 90, this.#facingDeg + 270) });
    for (const [from, to] of stream.ignore_sectors_deg) {
      add(dial, "path", { class: "blind", d: sector(from, from + Math.min((to - from + 720) % 360 || 360, 359.9)) });
    }
    for (const r of [HUB, RIM]) add(dial, "circle", { class: "rule", r });
    for (let azimuth = 0; azimuth < 360; azimuth += 5) {
      const major = azimuth % 30 === 0;
      add(dial, "path", { class: "tick", d: `M${point(azimuth, RIM)}L${point(azimuth, RIM + (major ? 4 : 2))}` });
      if (!major) continue;
      add(dial, "path", { class: "rule", d: `M${point(azimuth, HUB)}L${point(azimuth, RIM)}` });
      const [x, y] = point(azimuth, RIM + 11);
      add(dial, "text", { x, y }, { 0: "0° +x", 90: "90° +y" }[azimuth] ?? `${azimuth}°`);
    }
    for (const elevation of stream.grid.elevation_deg ? [0, 30, 60] : []) {
      add(dial, "circle", { class: "rule", r: radiusOf(elevation) });
      const [x, y] = point(285, radiusOf(elevation));
      add(dial, "text", { x, y }, `${elevation}°`);
    }
    this.microphones = this.#drawMicrophones(dial, stream.array);
    this.moving = add(this.svg, "g");
    this.legend.textContent = [
      {
        cone: "A line cannot tell front from back: the dashed twin is just as likely.",
        mirror: "Rings mark elevation. A flat array cannot tell its two sides apart.",
        none: "Rings mark elevation; ▾ is below the horizon.",
      }[stream.ambiguity],
      "Wedges span two standard deviations either way.",
      stream.source === "simulated scene" ? "◇ is the truth." : "",
    ].join(" ");
  }

  /** Draw the newest of `rows`, with the trails that lead up to it. */
  draw(rows) {
    this.moving.replaceChildren();
    const now = rows.at(-1);
    if (!now) return;
    // Peaks fade over a few blocks, so the outline does not flicker with each syllable.
    const recent = rows.slice(-6).reverse();
    const heights = now.profile.map((_, bin) => Math.max(...recent.map((row, age) => row.profile[bin] * 0.87 ** age)));
    const outline = [...heights].map((height, bin) => point((bin * 360) / BINS, HUB + height * (RIM - HUB)));
    const hole = `M${HUB},0A${HUB},${HUB} 0 1 0 ${HUB},0.01Z`;
    add(this.moving, "path", { class: "spectrum", d: `M${outline.join("L")}Z${hole}` });
    for (const track of now.tracks) this.#drawTrack(track, rows.filter((row) => now.time_s - row.time_s < TRAIL_S));
    for (const truth of now.truth ?? []) {
      const d = `M${placeOf(truth)}m-9,0l9,-9l9,9l-9,9z`;
      add(this.moving, "path", { class: truth.active ? "truth" : "truth resting", d });
    }
    now.channel_states?.forEach((state, index) => this.microphones[index]?.classList.toggle("faulty", state !== "ok"));
  }

  #drawTrack(track, rows) {
    const group = add(this.moving, "g", { class: track.active ? "track" : "track held", "data-id": track.id });
    group.style.color = colourOf(track.id);
    const azimuth = track.azimuth_deg;
    const half = Math.min(Math.max(2 * track.std_deg, 0.5), 179);
    add(group, "path", { class: "wedge", d: sector(azimuth - half, azimuth + half) });
    add(group, "path", { class: "ray", d: `M${point(azimuth, HUB)}L${point(azimuth, RIM)}` });
    const trail = rows.flatMap((row) => row.tracks.filter(({ id }) => id === track.id).map(placeOf));
    add(group, "path", { class: "trail", d: `M${trail.join("L")}` });
    const [x, y] = placeOf(track);
    add(group, "circle", { class: "badge", cx: x, cy: y, r: 5.5 });
    const label = `${track.id % 1000}${track.elevation_deg < -5 ? "▾" : ""}`;
    add(group, "text", { x, y, ...(label.length > 2 && { textLength: 9, lengthAdjust: "spacingAndGlyphs" }) }, label);
    if (this.#facingDeg !== null) {
      const [cx, cy] = placeOf({ ...track, azimuth_deg: this.#facingDeg + 180 - turn(azimuth, this.#facingDeg) });
      add(group, "circle", { class: "twin", cx, cy, r: 5 });
    }
  }

  #drawMicrophones(parent, array) {
    const mean = (axis) => array.positions_m.reduce((sum, p) => sum + p[axis], 0) / array.positions_m.length;
    const flat = array.positions_m.map(([x, y]) => [x - mean(0), y - mean(1)]);
    const scale = (HUB - 7) / (Math.max(...flat.map(([x, y]) => Math.hypot(x, y))) || 1);
    return channelsOf(array).map((channel, index) => {
      const [x, y] = [scale * flat[index][0], -scale * flat[index][1]];
      const group = add(parent, "g", { class: "microphone" });
      add(group, "circle", { cx: x, cy: y, r: 3.6 });
      add(group, "text", { x, y }, channel);
      return group;
    });
  }
}
