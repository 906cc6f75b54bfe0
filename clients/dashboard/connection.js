// A connection to an sbldoa server. It depends on nothing else, so any page can import it:
//
//   const feed = new Server("http://127.0.0.1:8000").subscribe("default", { spectrum: false });
//   feed.addEventListener("frame", ({ detail }) => console.log(detail.tracks));

const SILENT_MS = 5000; // The server sends a status every second.

export class Server {
  constructor(url = new URL(".", location.href), { token } = {}) {
    this.base = new URL(`${String(url).replace(/\/$/, "")}/v1/`);
    this.token = token;
  }

  streams() {
    return this.#request("GET", "streams");
  }

  /** Change some settings of a running stream. */
  change(id, settings) {
    return this.#request("PATCH", `streams/${encodeURIComponent(id)}`, JSON.stringify(settings));
  }

  /** Analyse a recording (a File or Blob). `options` holds at least the array. */
  locate(file, options) {
    const form = new FormData();
    form.append("options", JSON.stringify(options));
    form.append("file", file);
    return this.#request("POST", "locate", form);
  }

  subscribe(id = "default", { rateHz, spectrum = true } = {}) {
    const url = new URL(`streams/${encodeURIComponent(id)}/frames`, this.base);
    url.protocol = url.protocol.replace("http", "ws");
    url.searchParams.set("spectrum", spectrum);
    if (rateHz) url.searchParams.set("rate_hz", rateHz);
    if (this.token) url.searchParams.set("token", this.token);
    return new Feed(url);
  }

  async #request(method, path, body) {
    const headers = this.token ? { Authorization: `Bearer ${this.token}` } : {};
    if (typeof body === "string") headers["Content-Type"] = "application/json";
    const response = await fetch(new URL(path, this.base), { method, headers, body });
    const answer = await response.json().catch(() => ({}));
    if (!response.ok) throw new Error(answer.detail ?? `The server answered ${response.status}.`);
    return answer;
  }
}

/**
 * Dispatches each message as an event of its type ("stream", "frame", "status", "dropped",
 * "error") with the message in `detail`, and "disconnected". It reconnects until closed.
 */
export class Feed extends EventTarget {
  #url;
  #socket;
  #timer;
  #failures = 0;

  constructor(url) {
    super();
    this.#url = url;
    this.#open();
  }

  close() {
    clearTimeout(this.#timer);
    this.#socket.onmessage = this.#socket.onclose = null;
    this.#socket.close();
  }

  #open() {
    this.#socket = new WebSocket(this.#url);
    this.#socket.onclose = () => this.#retry();
    this.#socket.onmessage = ({ data }) => {
      const message = JSON.parse(data);
      if (message.type !== "error") this.#failures = 0;
      this.#expectMessage();
      this.dispatchEvent(new CustomEvent(message.type, { detail: message }));
    };
    this.#expectMessage();
  }

  #expectMessage() {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#retry(), SILENT_MS);
  }

  #retry() {
    this.close();
    this.#timer = setTimeout(() => this.#open(), Math.min(250 * 2 ** this.#failures++, 3000));
    this.dispatchEvent(new CustomEvent("disconnected"));
  }
}
