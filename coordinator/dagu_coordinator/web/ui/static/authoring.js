// The editor, and the forms that rename, delete, import a crontab and run one command.

const PAUSE = 400;
const MOST_SHOWN = 50;
const byId = (id) => document.getElementById(id);
const counted = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
const editor = byId("editor");
const spec = byId("spec");
let leaving = false;

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

async function call(method, path, body) {
  const headers = { "Content-Type": "application/json" };
  const options = { method, headers, referrerPolicy: "same-origin", body: body && JSON.stringify(body) };
  const response = await fetch(location.origin + path, options).catch(() => {
    throw new Error("The server cannot be reached");
  });
  const answer = await response.json().catch(() => ({}));
  if (response.ok) return answer;
  throw Object.assign(new Error(answer?.message ?? `The server answered ${response.status}`), answer);
}

function leave(form, ...segments) {
  leaving = true;
  location.assign(form.dataset.then ?? form.dataset.pages + segments.map(encodeURIComponent).join("/"));
}

const isEdited = () => Boolean(spec) && spec.value !== spec.defaultValue;

// The editor

let faulty = new Set();
let checks = 0;
let timer;

function drawGutter() {
  const parts = [""];
  spec.value.split("\n").forEach((_, index) => {
    if (faulty.has(index + 1)) parts.push(element("mark", {}, `▸${index + 1}`), "\n");
    else parts[parts.length - 1] += `${index + 1}\n`;
  });
  editor.querySelector(".gutter pre").replaceChildren(...parts);
}

function goTo(line, column) {
  const lines = spec.value.split("\n");
  const start = lines.slice(0, line - 1).reduce((sum, text) => sum + text.length + 1, 0);
  const length = lines[line - 1]?.length ?? 0;
  spec.focus();
  spec.setSelectionRange(start + Math.min(column - 1, length), start + length);
  spec.scrollTop = (line - 1) * parseFloat(getComputedStyle(spec).lineHeight) - spec.clientHeight / 2;
}

// A message starts with "file:line:column: ". One about another file, such as base.yaml, has no line here.
function located(text, own) {
  const [, path, line, column, message] = text.match(/^(.*?):(\d+):(\d+): (.*)/s) ?? [];
  return path?.endsWith(own) ? { line: Number(line), column: Number(column), message } : { message: text };
}

function problem({ line, column, message }, className) {
  const jump = { type: "button", onclick: () => goTo(line, column) };
  return element("li", { className }, line ? element("button", jump, `Line ${line}`) : "", message);
}

async function check() {
  clearTimeout(timer);
  const turn = ++checks;
  const { validate, reference, path } = editor.dataset;
  const name = editor.elements.name?.value.trim() || "new";
  const which = reference ? { fileName: reference } : { name };
  const answer = await call("POST", validate, { spec: spec.value, ...which }).catch((error) => error);
  if (turn !== checks) return answer.valid;
  const own = path ?? (/\.ya?ml$/.test(name) ? `/${name}` : `/${name}.yaml`);
  const [errors, warnings] = [answer.errors, answer.warnings].map((all) =>
    (all ?? []).map((one) => located(one, own)),
  );
  const items = [...errors.map((one) => problem(one, "bad")), ...warnings.map((one) => problem(one, ""))];
  byId("problems").replaceChildren(...items.slice(0, MOST_SHOWN));
  const found = errors.length ? counted(errors.length, "error") : "No errors";
  const verdict = warnings.length ? `${found}, ${counted(warnings.length, "warning")}.` : `${found}.`;
  byId("verdict").textContent =
    answer instanceof Error ? `It could not be checked: ${answer.message}` : verdict;
  faulty = new Set(errors.map((one) => one.line));
  spec.setAttribute("aria-invalid", errors.length > 0);
  drawGutter();
  return answer.valid;
}

async function requireValid() {
  if ((await check()) === false) throw new Error("Nothing was saved. Mend the errors above first.");
}

// The next save replaces the text that is shown here, and still no later one.
async function showTheirs() {
  const now = await call("GET", editor.dataset.to);
  editor.dataset.revision = now.revision;
  byId("theirs").querySelector("textarea").value = now.spec;
  byId("theirs").hidden = false;
  editor.querySelector(".primary").textContent = "Replace with mine";
}

if (editor) {
  editor.addEventListener("input", () => {
    drawGutter();
    clearTimeout(timer);
    timer = setTimeout(check, PAUSE);
  });
  spec.addEventListener("scroll", () => {
    editor.querySelector(".gutter pre").style.translate = `0 ${-spec.scrollTop}px`;
  });
  spec.addEventListener("keydown", (event) => {
    if (event.key !== "s" || !(event.ctrlKey || event.metaKey) || spec.readOnly) return;
    event.preventDefault();
    editor.requestSubmit();
  });
  addEventListener("beforeunload", (event) => isEdited() && !leaving && event.preventDefault());
  drawGutter();
  check();
}

// A crontab

const RESULTS = {
  created: "created",
  planned: "new",
  unchanged: "already here",
  kept: "another file has its name",
};

function showImport(form, { dags, remarks }, dryRun) {
  const remark = ({ line, message, leftOut }) => {
    const title = [line && `Line ${line}`, leftOut && "left out"].filter(Boolean).join(", ");
    return element(
      "li",
      { className: leftOut ? "bad" : "" },
      element("strong", {}, title && `${title}: `),
      message,
    );
  };
  const file = ({ line, name, spec, result }) => {
    const href = form.dataset.pages + encodeURIComponent(name);
    const summary = element(
      "summary",
      {},
      `Line ${line}: `,
      element("strong", {}, name),
      ` (${RESULTS[result]})`,
    );
    const link = result === "planned" ? "" : element("a", { href, className: "button" }, `Open ${name}`);
    return element("details", {}, summary, element("pre", { className: "sample", tabIndex: 0 }, spec), link);
  };
  byId("problems").replaceChildren(...remarks.map(remark));
  byId("files").replaceChildren(...dags.map(file));
  const count = dags.filter(({ result }) => result === (dryRun ? "planned" : "created")).length;
  const what = counted(count, "workflow");
  const advice = count ? " A scheduler fires them at once, so take their lines out of cron." : "";
  byId("verdict").textContent = (dryRun ? `${what} would be created.` : `Created ${what}.`) + advice;
  Object.assign(form.querySelector("[value=create]"), {
    hidden: !dryRun || !count,
    textContent: `Create ${what}`,
  });
}

function tableOf({ elements: { text, system, user, timezone } }) {
  return {
    text: text.value,
    system: system.checked,
    user: user.value.trim(),
    timezone: timezone.value.trim(),
  };
}

// Only what has been previewed can be created.
byId("crontab")?.addEventListener("input", ({ currentTarget }) => {
  currentTarget.querySelector("[value=create]").hidden = true;
  for (const id of ["problems", "files", "verdict"]) byId(id).replaceChildren();
});

// What each form sends

function pairs(field) {
  const lines = field.value.split("\n").filter((line) => line.trim());
  const wrong = lines.find((line) => !line.includes("="));
  if (wrong) throw new Error(`"${wrong}" must be written as NAME=value`);
  return Object.fromEntries(
    lines.map((line) => [line.split("=")[0].trim(), line.slice(line.indexOf("=") + 1)]),
  );
}

function confirmed(question, consequence, verb) {
  const box = byId("confirm");
  byId("question").textContent = question;
  byId("consequence").textContent = consequence;
  box.querySelector("[value=yes]").textContent = verb;
  box.returnValue = "";
  box.showModal();
  return new Promise((resolve) => {
    box.addEventListener("close", () => resolve(box.returnValue === "yes"), { once: true });
  });
}

const SENDERS = {
  async create(form) {
    await requireValid();
    const body = { name: form.elements.name.value.trim(), spec: spec.value };
    leave(form, (await call("POST", form.dataset.to, body)).name);
  },

  async save(form) {
    const { to, revision, reference } = form.dataset;
    await requireValid();
    try {
      await call("PUT", to, { spec: spec.value, revision });
    } catch (error) {
      if (error.code === "file_changed") await showTheirs();
      throw new Error(`Nothing was saved: ${error.message}`);
    }
    leave(form, reference, "definition");
  },

  async rename(form) {
    if (isEdited()) throw new Error("Save your edit first, or load the page again to drop it.");
    const { name, warnings } = await call("POST", form.dataset.to, {
      newFileName: form.elements.name.value.trim(),
    });
    if (!warnings) return leave(form, name);
    const href = form.dataset.pages + encodeURIComponent(name);
    const output = form.querySelector("output");
    output.className = "";
    output.append("Renamed to ", element("a", { href }, name), ...warnings.map((text) => `\nNote: ${text}.`));
    for (const each of document.querySelectorAll(".authoring button")) each.disabled = true;
    spec.readOnly = true;
    output.querySelector("a").focus();
  },

  async remove(form) {
    if (!(await confirmed(form.dataset.question, form.querySelector("p").textContent, "Delete"))) return;
    await call("DELETE", `${form.dataset.to}?revision=${editor.dataset.revision}`);
    leave(form);
  },

  async crontab(form, button) {
    const [table, dryRun] = [tableOf(form), button.value !== "create"];
    const answer = await call("POST", form.dataset.to, { ...table, dryRun });
    if (!dryRun || JSON.stringify(table) === JSON.stringify(tableOf(form))) showImport(form, answer, dryRun);
  },

  async exec(form) {
    const { command, shell, name, workingDir, env, labels } = form.elements;
    const started = await call("POST", form.dataset.to, {
      command: [command.value],
      shell: shell.value.trim(),
      name: name.value.trim(),
      workingDir: workingDir.value,
      env: pairs(env),
      workerSelector: pairs(labels),
    });
    leave(form, started.name, started.dagRunId);
  },
};

document.addEventListener("submit", async (event) => {
  const form = event.target;
  if (!form.dataset.send) return;
  event.preventDefault();
  if (form.hasAttribute("aria-busy")) return;
  const output = form.querySelector("output");
  output.textContent = "";
  form.setAttribute("aria-busy", "true");
  await SENDERS[form.dataset.send](form, event.submitter).catch(
    (error) => (output.textContent = error.message),
  );
  if (!leaving) form.removeAttribute("aria-busy");
});
