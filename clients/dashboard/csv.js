// The tracks seen so far, as a CSV file.

const MOST_ROWS = 200_000; // Hours of talk; a page that is left open must not grow for ever.
const COLUMNS = ["time_s", "id", "azimuth_deg", "elevation_deg", "std_deg", "active"];

/** Quote a name, and keep a spreadsheet from running it as a formula. */
const quoted = (name) => `"${name.replace(/^[\s=+\-@]/, "'$&").replaceAll('"', '""')}"`;

export class TrackLog {
  #rows = [];

  constructor(name) {
    this.name = name;
  }

  add({ time_s, tracks }) {
    for (const track of tracks) {
      const values = COLUMNS.map((column) => ({ time_s, ...track })[column]);
      this.#rows.push(values.map((value) => (typeof value === "number" ? +value.toFixed(3) : value)).join(","));
    }
    if (this.#rows.length > MOST_ROWS) this.#rows.splice(0, MOST_ROWS / 10);
  }

  download() {
    const lines = [`stream,${COLUMNS}`, ...this.#rows.map((row) => `${quoted(this.name)},${row}`), ""];
    const href = URL.createObjectURL(new Blob([lines.join("\r\n")], { type: "text/csv" }));
    Object.assign(document.createElement("a"), { href, download: "tracks.csv" }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  }
}
