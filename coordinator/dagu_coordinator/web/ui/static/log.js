// A step's log: opened at its tail, followed while the reader stays at the end, and extended
// backwards on request. The server sends text and class names, never markup.

const PERIOD = 700;
const KEPT_BYTES = 1 << 20;

class StepLog extends HTMLElement {
  connectedCallback() {
    if (this.screen) return;
    [this.screen, this.text, this.earlier, this.latest, this.silence] = [
      ".screen", "pre", ".earlier", ".latest", ".silence",
    ].map((selector) => this.querySelector(selector));
    this.start = this.end = 0;
    this.classes = "";
    this.earlier.addEventListener("click", () => this.showEarlier());
    this.latest.addEventListener("click", () => this.toEnd());
    this.screen.addEventListener("scroll", () => (this.latest.hidden = this.atEnd));
    this.follow();
  }

  get atEnd() {
    return this.screen.scrollHeight - this.screen.scrollTop - this.screen.clientHeight < 24;
  }

  toEnd() {
    this.screen.scrollTop = this.screen.scrollHeight;
  }

  // Null when it cannot be had just now. The page itself says when the server is away.
  async read(query) {
    const address = `${location.origin}${this.getAttribute("src")}&${new URLSearchParams(query)}`;
    try {
      const response = await fetch(address, { signal: AbortSignal.timeout(20000) });
      return response.ok ? await response.json() : null;
    } catch {
      return null;
    }
  }

  async follow() {
    while (this.isConnected) {
      if (this.atEnd && !document.hidden) {
        const piece = await this.read({ after: this.end, classes: this.classes });
        if (!piece) this.explain("The log cannot be read just now.");
        else if (this.atEnd) {
          this.add(piece);
          if (piece.done) return;
        }
      }
      await new Promise((resolve) => setTimeout(resolve, PERIOD));
    }
  }

  add(piece) {
    if (piece.start !== this.end) {
      // The log outran us. What was passed over is still there under "earlier".
      this.text.replaceChildren();
      this.start = piece.start;
    }
    if (piece.end > piece.start) this.text.append(render(piece));
    ({ end: this.end, classes: this.classes } = piece);
    while (!piece.done && this.end - this.start > KEPT_BYTES && this.text.children.length > 1) {
      this.text.firstChild.remove();
      this.start = Number(this.text.firstChild.dataset.start);
    }
    this.earlier.hidden = !this.start;
    this.explain(piece.done ? "Nothing was written to this stream." : "No output so far.");
    this.toEnd();
  }

  explain(emptiness) {
    this.silence.textContent = emptiness;
    this.silence.hidden = this.end > 0;
  }

  async showEarlier() {
    const piece = await this.read({ before: this.start });
    if (piece?.end !== this.start) return;
    const below = this.screen.scrollHeight - this.screen.scrollTop;
    this.text.prepend(render(piece));
    this.start = piece.start;
    this.earlier.hidden = !this.start;
    this.screen.scrollTop = this.screen.scrollHeight - below;
  }
}

function render({ start, spans }) {
  const piece = document.createElement("span");
  piece.dataset.start = start;
  for (const [className, textContent] of spans) {
    piece.append(className ? Object.assign(document.createElement("span"), { className, textContent }) : textContent);
  }
  return piece;
}

customElements.define("step-log", StepLog);
