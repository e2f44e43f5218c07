// Buttons and forms. Each one calls the REST API and shows its refusal, if any, as text.

const dialog = document.getElementById("dialog");
const toast = document.getElementById("toast");
const reason = document.getElementById("reason");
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
  if (response.ok) return answer;
  const { status } = response;
  throw Object.assign(new Error(answer?.message ?? `The server answered ${status}`), { status });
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

function confirmed({ confirm, consequence, verb = "Stop", reason: longest }) {
  const box = document.getElementById("confirm");
  Object.assign(reason, { value: "", maxLength: longest ?? 0 });
  reason.closest("label").hidden = !longest;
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
  const body = action.reason ? { reason: reason.value } : JSON.parse(action.body ?? "{}");
  const answer = await post(action.post, body);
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
async function start(form, button) {
  const changed = [...form.querySelectorAll("[data-param]")]
    .filter((field) => field.value !== initial.get(field))
    .map((field) => [field.dataset.param, field.value]);
  const typed = new FormData(form);
  const params = changed.length ? JSON.stringify(Object.fromEntries(changed)) : typed.get("params");
  const answer = await post(button.value, {
    params: params || undefined,
    dagRunId: typed.get("dagRunId")?.trim() || undefined,
    priority: "queues" in button.dataset && typed.get("priority") ? Number(typed.get("priority")) : undefined,
  });
  return leave(form.dataset.start + encodeURIComponent(answer.dagRunId));
}

// An empty field is left out, unless it was emptied of a default that would then come back.
async function sendAnswer(form, button) {
  const given = [...form.querySelectorAll("[data-param]")]
    .filter((field) => field.value || (field.type === "textarea" && field.defaultValue))
    .map((field) => [field.dataset.param, field.value]);
  const inputs = Object.fromEntries(given);
  tell(form, "", true);
  try {
    await post(button.value, form.dataset.answer === "task" ? inputs : { inputs });
  } catch (error) {
    // If another answer came first, the next update takes the form away, and its message with it.
    if (error.status !== 409) throw error;
    complain(error.message);
  }
  document.dispatchEvent(new Event("refresh"));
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

const FORMS = {
  start,
  answer: sendAnswer,
  backfill: (form) => backfill(form, false).then(() => leave(form.dataset.then)),
};

document.addEventListener("submit", (event) => {
  const form = event.target;
  const kind = Object.keys(FORMS).find((each) => form.dataset[each]);
  if (!kind) return;
  event.preventDefault();
  once(form, () => FORMS[kind](form, event.submitter), (message) => tell(form, message, true));
});

document.addEventListener("input", ({ target }) => {
  if (target.form?.dataset.backfill) preview(target.form);
});
document.querySelectorAll("form[data-backfill]").forEach(preview);

// Going back may restore a page as it was left, in the middle of a submission.
addEventListener("pageshow", ({ persisted }) => persisted && location.reload());
