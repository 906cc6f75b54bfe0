// The track table and the level meters. Everything from outside goes in as text.

import { channelsOf, colourOf } from "./shared.js";

const FLOOR_DB = -80;
const MARK_MS = 1500; // A clip of one block has to stay long enough to be read.

const degrees = (value) => (value === null ? "–" : `${value.toFixed(1)}°`);

export function showTracks(body, tracks) {
  body.replaceChildren();
  for (const track of tracks) {
    const row = body.insertRow();
    const state = track.state ?? (track.active ? "active" : "held");
    const azimuth = degrees((Math.round(10 * track.azimuth_deg) / 10) % 360);
    for (const text of [track.id, azimuth, degrees(track.std_deg), degrees(track.elevation_deg), state]) {
      row.insertCell().textContent = text;
    }
    row.cells[0].style.color = colourOf(track.id);
  }
}

export class Meters {
  constructor(list) {
    this.list = list;
  }

  setUp(array) {
    this.list.replaceChildren();
    this.meters = channelsOf(array).map((channel) => {
      const [item, name, bar, text] = ["li", "span", "progress", "span"].map((tag) => document.createElement(tag));
      name.textContent = channel;
      Object.assign(bar, { max: -FLOOR_DB, value: 0, ariaLabel: `Level of channel ${channel}` });
      item.append(name, bar, text);
      this.list.append(item);
      return { item, bar, text, fault: "ok", untilMs: 0 };
    });
  }

  show(frame) {
    frame.levels_db.forEach((levelDb, index) => {
      const meter = this.meters[index];
      if (!meter) return;
      const fault = frame.channel_states[index];
      if (fault !== "ok") Object.assign(meter, { fault, untilMs: performance.now() + MARK_MS });
      const state = performance.now() < meter.untilMs ? meter.fault : "ok";
      meter.bar.value = Math.max(0, levelDb - FLOOR_DB);
      meter.item.dataset.state = state;
      meter.text.textContent = state === "ok" ? `${levelDb.toFixed(0)} dB` : state;
    });
  }
}
