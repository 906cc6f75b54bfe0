// The page's standing with the server, and the one status that follows from it and from the stream.

const POLL_MS = 3000;
const EAGER_POLL_MS = 500; // While there is nothing to show, or the server compiles.

export class Session {
  state = "connecting"; // Then "online", "offline" or "signed_out".
  problem = "";
  about = null; // What the server allows this visitor, as last heard.
  streams = [];
  presets = null;
  #server;
  #onChange;
  #timer;
  #polling = null;

  constructor(server, onChange) {
    [this.#server, this.#onChange] = [server, onChange];
  }

  get mayChange() {
    return this.state !== "signed_out" && this.about?.access === "full";
  }

  get compiling() {
    return this.state === "online" ? this.about.compiling : null;
  }

  /** Ask now, and then regularly: streams come and go, and a server may come back with other options. */
  poll() {
    return (this.#polling ??= this.#ask());
  }

  async #ask() {
    clearTimeout(this.#timer);
    try {
      [this.about, this.streams] = await Promise.all([this.#server.describe(), this.#server.streams()]);
      this.presets ??= await this.#server.presets();
      [this.state, this.problem] = ["online", ""];
    } catch (error) {
      [this.state, this.problem] = [error.status === 401 ? "signed_out" : "offline", error.message];
    }
    this.#polling = null;
    const isEager = this.compiling || (this.state !== "signed_out" && !this.streams.length);
    this.#timer = setTimeout(() => this.poll(), isEager ? EAGER_POLL_MS : POLL_MS);
    this.#onChange();
  }

  /**
   * The header's `state` and the notice's `detail`, for a Live or for none. A socket that fails
   * does not say why, so the cause is taken from the poll.
   */
  statusOf(live) {
    const waits = this.compiling && live?.status.detail?.startsWith("Compiling");
    if (waits) return { ...live.status, state: "compiling", detail: "" };
    if (live?.link === "open") return live.status;
    if (this.state !== "online") return { state: this.state, detail: this.problem };
    if (!live) return { state: "missing", detail: "There is no stream yet. Start one with `sbldoa push`." };
    if (live.refusal?.status === 404) {
      return { state: "missing", detail: `The server has no stream “${live.name}” now. It is shown once it is there.` };
    }
    if (live.link === "connecting") return { state: "connecting", detail: "" };
    return { state: "offline", detail: live.refusal?.detail ?? "The connection to the stream is lost." };
  }
}
