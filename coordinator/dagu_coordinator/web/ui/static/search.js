// The matches of a search, shown as they arrive. Stopping it, or leaving the page, ends it on the server.

const counted = (count, one, many) => `${count.toLocaleString("en")} ${count === 1 ? one : many}`;

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

async function* records(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let read; !(read = await reader.read()).done; ) {
    const lines = (rest + read.value).split("\n");
    rest = lines.pop();
    yield* lines.map((line) => JSON.parse(line));
  }
}

class LogSearch extends HTMLElement {
  async connectedCallback() {
    const [stop, stopping] = [this.querySelector("button"), new AbortController()];
    this.status = this.querySelector("[role=status]");
    this.matches = 0;
    stop.addEventListener("click", () => stopping.abort());
    addEventListener("pagehide", () => stopping.abort());
    const outcome = await this.search(stopping.signal).catch(() => null);
    const cause = stopping.signal.aborted ? "Stopped" : "The connection was lost";
    this.status.textContent = outcome ?? `${cause} after ${counted(this.matches, "match", "matches")}.`;
    stop.hidden = true;
  }

  // Gives what to say of its end, if it came to one.
  async search(signal) {
    const response = await fetch(location.origin + this.getAttribute("src"), { signal });
    if (!response.ok) return `Cannot search: ${(await response.json()).message}.`;
    for await (const record of records(response)) {
      if (record.type === "match") this.add(record);
      else if (record.type === "warning") this.warn(record.message);
      else if (record.type === "error") return `The search failed: ${record.message}.`;
      else {
        const counts = `${counted(record.matches, "match", "matches")} in ${counted(record.runs, "run", "runs")}`;
        if (record.hasMore) return `The first ${counts}. Narrow the search to see the others.`;
        if (record.type === "end") return `${counts}.`;
        this.status.textContent = `Searching… ${counts} so far.`;
      }
    }
    return null;
  }

  // A bucket that is away fails every attempt alike, so only the first is spelt out.
  warn(message) {
    if (!this.warning) {
      this.warning = { message, others: -1, text: element("div", {}) };
      this.status.parentElement.after(element("div", { className: "notice warn" }, this.warning.text));
    }
    const others = ++this.warning.others ? `, nor were ${counted(this.warning.others, "other", "others")}` : "";
    this.warning.text.textContent = `Some logs cannot be read: ${this.warning.message}${others}.`;
  }

  add({ name, dagRunId, attempt, step, stream, line, text, start, end }) {
    const run = [this.getAttribute("runs"), ...[name, dagRunId].map(encodeURIComponent)].join("/");
    const query = new URLSearchParams({ attempt, step, stream });
    if (this.log !== `${run}?${query}`) {
      this.log = `${run}?${query}`;
      const title = element("h2", {}, element("a", { href: this.log }, `${name}: ${step}`));
      const detail = element("span", { className: "muted" }, `${dagRunId}, attempt ${attempt}, ${stream}`);
      this.append(element("section", { className: "card" }, element("header", {}, title, detail)));
    }
    const characters = [...text];
    const part = (...range) => characters.slice(...range).join("");
    const code = element("code", {}, part(0, start), element("mark", {}, part(start, end)), part(end));
    const href = `${run}/lines?${query}&line=${line}#line`;
    this.lastChild.append(element("a", { className: "log-line", href }, element("span", {}, line), code));
    this.matches++;
  }
}

customElements.define("log-search", LogSearch);
