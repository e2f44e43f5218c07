// Buttons and forms. Each one calls the REST API and shows its refusal, if any, as text.

const dialog = document.getElementById("dialog");
const toast = document.getElementById("toast");
const counted = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
let toastTimer;

async function request(path, options) {
  try {
    return await fetch(location.origin + path, options);
  } catch {
    throw new Error("The server cannot be reached");
  }
}

async function post(path, body) {
  const headers = { "Content-Type": "application/json" };
  // Behind a proxy the server knows our pages by this type and the Referer, whatever policy the proxy adds.
  const options = { method: "POST", headers, referrerPolicy: "same-origin", body: JSON.stringify(body) };
  const response = await request(path, options);
  const answer = await response.json().catch(() => ({}));
  if (!response.ok) throw new Error(answer?.message ?? `The server answered ${response.status}`);
  return answer;
}

function complain(message) {
  toast.textContent = message;
  toast.hidden = false;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (toast.hidden = true), 10000);
}

// A second click while the first is under way must not start a second run.
async function once(element, work, report = complain) {
  if (element.hasAttribute("aria-busy")) return;
  element.setAttribute("aria-busy", "true");
  try {
    if ((await work()) === "leaving") return;
  } catch (error) {
    report(error.message);
  }
  element.removeAttribute("aria-busy");
}

function leave(path) {
  location.assign(path);
  return "leaving";
}

function confirmed({ confirm, consequence, verb = "Stop" }) {
  const box = document.getElementById("confirm");
  document.getElementById("question").textContent = confirm;
  document.getElementById("consequence").textContent = consequence;
  box.querySelector("[value=yes]").textContent = verb;
  box.returnValue = "";
  box.showModal();
  return new Promise((resolve) => {
    box.addEventListener("close", () => resolve(box.returnValue === "yes"), { once: true });
  });
}

function reveal(secret) {
  const box = document.getElementById("secret");
  const field = document.getElementById("secret-text");
  field.value = secret;
  box.addEventListener("close", () => (field.value = ""), { once: true });
  box.showModal();
  field.select();
}

async function press(action) {
  if (action.confirm && !(await confirmed(action))) return;
  const answer = await post(action.post, JSON.parse(action.body ?? "{}"));
  if (action.reveal) reveal(answer[action.reveal]);
  if (action.done) complain(action.done);
  if (action.then) history.replaceState(null, "", action.then);
  document.dispatchEvent(new Event("refresh"));
}

const initial = new WeakMap();

async function openDialog(path) {
  const response = await request(path);
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  if (!response.ok) {
    const message = page.getElementById("error-message")?.textContent;
    throw new Error(message ?? `The server answered ${response.status}`);
  }
  dialog.replaceChildren(page.querySelector("form"));
  for (const field of dialog.querySelectorAll("[data-param]")) initial.set(field, field.value);
  dialog.showModal();
}

// Only changed values are sent, so that defaults and computed values stay the DAG's business.
async function start(form, path) {
  const changed = [...form.querySelectorAll("[data-param]")]
    .filter((field) => field.value !== initial.get(field))
    .map((field) => [field.dataset.param, field.value]);
  const typed = new FormData(form);
  const params = changed.length ? JSON.stringify(Object.fromEntries(changed)) : typed.get("params");
  const answer = await post(path, {
    params: params || undefined,
    dagRunId: typed.get("dagRunId")?.trim() || undefined,
  });
  return leave(form.dataset.start + encodeURIComponent(answer.dagRunId));
}

function backfill(form, dryRun) {
  const { start, end, rerun } = form.elements;
  return post(form.dataset.backfill, { start: start.value, end: end.value, rerun: rerun.checked, dryRun });
}

function tell(form, text, bad) {
  const output = form.querySelector("output");
  output.textContent = text;
  output.classList.toggle("bad", bad);
}

let previews = 0;

async function preview(form) {
  const button = form.querySelector("button");
  const turn = ++previews;
  button.disabled = true;
  button.textContent = "Queue runs";
  if (!form.checkValidity()) return tell(form, "Choose both ends of the range.", false);
  const plan = await backfill(form, true).catch((error) => error);
  if (turn !== previews) return;
  if (plan instanceof Error) return tell(form, plan.message, true);
  const count = plan.queued;
  const closed = plan.slots.filter((slot) => slot.action === "skip" && slot.note && !slot.earlierStatus).length;
  const part = (count, words) => (count ? `, ${count.toLocaleString("en")} ${words}` : "");
  const others = part(plan.skipped - closed, "already with a run") + part(closed, "left out by a calendar");
  tell(form, `${counted(plan.total, "slot")} in this range${others}.`, false);
  if (count) button.textContent = `Queue ${counted(count, "run")}`;
  button.disabled = !count;
}

document.addEventListener("click", ({ target }) => {
  const button = target.closest("button");
  if (target === toast) toast.hidden = true;
  else if (button?.dataset.post) once(button, () => press({ ...button.dataset }));
  else if (button?.dataset.dialog) once(button, () => openDialog(button.dataset.dialog));
  else if (button?.hasAttribute("data-close")) dialog.close();
});

document.addEventListener("submit", (event) => {
  const form = event.target;
  if (!form.dataset.start && !form.dataset.backfill) return;
  event.preventDefault();
  const work = form.dataset.start
    ? () => start(form, event.submitter.value)
    : () => backfill(form, false).then(() => leave(form.dataset.then));
  once(form, work, (message) => tell(form, message, true));
});

document.addEventListener("input", ({ target }) => {
  if (target.form?.dataset.backfill) preview(target.form);
});
document.querySelectorAll("form[data-backfill]").forEach(preview);

// Going back may restore a page as it was left, in the middle of a submission.
addEventListener("pageshow", ({ persisted }) => persisted && location.reload());
