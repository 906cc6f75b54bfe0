// What the views share: track colours, and the spectrum as heights over azimuth.

export const BINS = 180;
const RANGE_DB = 24;

export const colourOf = (id) => `var(--c${(id - 1) % 6})`;

/** The shortest signed turn between two azimuths, in degrees. */
export const turn = (to, from) => ((((to - from) % 360) + 540) % 360) - 180;

/** Sum a spectrum over elevation into BINS azimuths, as heights from 0 to 1 on a dB scale. */
export function profile(spectrum, grid) {
  const power = new Float32Array(BINS);
  if (spectrum?.length !== grid.azimuth_deg.length) return power;
  spectrum.forEach((value, index) => {
    if (!value) return;
    for (let bin = 0; bin < BINS; bin++) {
      const away = turn((bin * 360) / BINS, grid.azimuth_deg[index]);
      power[bin] += value * Math.exp(-0.5 * (away / 3) ** 2);
    }
  });
  return power.map((value) => Math.min(1, Math.max(0, 1 + (10 * Math.log10(value)) / RANGE_DB)));
}

/** Each microphone's input channel. */
export const channelsOf = (array) => array.channels ?? array.positions_m.map((_, index) => index);
