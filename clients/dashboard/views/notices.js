// Errors and warnings, which stay at the top of the window however far the page is scrolled.

import { $, add, setText } from "../dom.js";
import { inPageTerms } from "./wording.js";

const MISMATCH = "The array does not fit";

export class Notices {
  #shown = "";
  #attempts = 0;

  constructor() {
    $("dismiss").addEventListener("click", () => this.showError(""));
  }

  /** Show why a user's action has failed. */
  showError(text) {
    write($("error"), text);
    $("notice").hidden = !text;
  }

  /** Run what the user asked for, and show why if it fails while it `isRelevant`. Returns whether it worked. */
  async attempt(action, isRelevant = () => true) {
    const number = ++this.#attempts;
    this.showError("");
    try {
      await action();
      if (this.#attempts === number) this.showError(""); // Clears an error that an earlier attempt showed meanwhile.
      return true;
    } catch (error) {
      if (error.name !== "AbortError" && isRelevant()) this.showError(error.message);
      return false;
    }
  }

  /** `compiling` is the server's `detail` and `share` while it compiles, at a first start or a first use. */
  showCompiling(compiling) {
    $("compiling").hidden = !compiling;
    setText($("compiling-text"), compiling?.detail ?? "");
    $("compiled").value = compiling?.share ?? 0;
  }

  /** `detail` says why the stream is not running. A mismatch warning stands out, as any direction may be wrong. */
  show(detail, warnings) {
    if (String([detail, warnings]) === this.#shown) return;
    this.#shown = String([detail, warnings]);
    write($("detail"), detail ?? "");
    $("detail").hidden = !detail;
    for (const [id, isMismatch] of [
      ["misfit", true],
      ["warnings", false],
    ]) {
      const text = warnings.filter((warning) => warning.includes(MISMATCH) === isMismatch).join("\n");
      write($(id), text);
      $(id).hidden = !text;
    }
  }
}

/** The server puts commands between backticks. */
function write(element, text) {
  element.replaceChildren();
  const parts = inPageTerms(text).split(/`([^`]+)`/);
  parts.forEach((part, index) => add(element, index % 2 ? "code" : "span", { textContent: part }));
}
