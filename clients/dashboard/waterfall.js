// Azimuth across, time downwards from now, with the tracks on top.

import { BINS, colourOf } from "./shared.js";

export const WINDOW_S = 20;
const LINES = 320;
const MARGIN = { left: 42, right: 16, top: 4, bottom: 20 };

export class Waterfall {
  #strip = new OffscreenCanvas(BINS, LINES);

  constructor(canvas) {
    this.canvas = canvas;
  }

  /** `rows` are in time order. A recording shows its whole `durationS`, and live data a window. */
  draw(rows, durationS) {
    const { clientWidth, clientHeight } = this.canvas;
    this.canvas.width = clientWidth * devicePixelRatio;
    this.canvas.height = clientHeight * devicePixelRatio;
    const context = this.canvas.getContext("2d");
    context.scale(devicePixelRatio, devicePixelRatio);
    context.font = "12px system-ui, sans-serif";
    const spanS = durationS || WINDOW_S;
    const endS = durationS || (rows.at(-1)?.time_s ?? 0);
    const width = clientWidth - MARGIN.left - MARGIN.right;
    const height = clientHeight - MARGIN.top - MARGIN.bottom;
    const x = (azimuth) => MARGIN.left + (width * azimuth) / 360;
    const y = (timeS) => MARGIN.top + (height * (endS - timeS)) / spanS;
    const visible = rows.filter((row) => endS - row.time_s <= spanS);

    context.strokeStyle = this.#resolve("var(--line)");
    context.fillStyle = this.#resolve("var(--soft)");
    context.textAlign = "center";
    for (let azimuth = 0; azimuth <= 360; azimuth += width > 400 ? 45 : 90) {
      context.strokeRect(x(azimuth), MARGIN.top, 0, height);
      context.fillText(`${azimuth}°`, x(azimuth), clientHeight - 4);
    }
    context.textAlign = "right";
    for (let step = 0; step <= 4; step++) {
      const agoS = (step * spanS) / 4;
      const label = durationS ? `${+(endS - agoS).toPrecision(2)} s` : step ? `−${agoS} s` : "now";
      context.fillText(label, MARGIN.left - 6, y(endS - agoS) + 6);
    }
    context.drawImage(this.#paint(visible, endS, spanS), MARGIN.left - width / BINS / 2, MARGIN.top, width, height);

    const colours = new Map();
    context.textAlign = "left";
    context.font = "bold 12px system-ui, sans-serif";
    for (const row of visible.toReversed()) {
      for (const track of row.tracks.filter(({ active }) => active)) {
        const newest = !colours.has(track.id);
        if (newest) colours.set(track.id, this.#resolve(colourOf(track.id)));
        context.fillStyle = colours.get(track.id);
        context.fillRect(x(track.azimuth_deg) - 1.25, y(row.time_s), 2.5, Math.max(2, (height * row.block_s) / spanS));
        if (newest) context.fillText(track.id, x(track.azimuth_deg) + 8, y(row.time_s) + 10);
      }
    }
  }

  /** Put the spectra into the strip's alpha channel, and tint it. */
  #paint(rows, endS, spanS) {
    const context = this.#strip.getContext("2d");
    const image = context.createImageData(BINS, LINES);
    for (const row of rows) {
      const first = Math.round((LINES * (endS - row.time_s)) / spanS);
      const last = Math.min(LINES, Math.ceil((LINES * (endS - row.time_s + row.block_s)) / spanS));
      for (let line = Math.max(first, 0); line < last; line++) {
        row.profile.forEach((height, bin) => (image.data[4 * (line * BINS + bin) + 3] = 200 * height ** 1.5));
      }
    }
    context.putImageData(image, 0, 0);
    context.globalCompositeOperation = "source-in";
    context.fillStyle = this.#resolve("var(--spectrum)");
    context.fillRect(0, 0, BINS, LINES);
    return this.#strip;
  }

  #resolve(colour) {
    this.canvas.style.color = colour;
    return getComputedStyle(this.canvas).color;
  }
}
