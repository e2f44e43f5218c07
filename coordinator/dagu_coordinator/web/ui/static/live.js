// Keeps a page current: fetches its own address again and changes only what differs, so that
// focus, selection, scrolling and half-typed text survive. A "refresh" event asks for it at once.

const PERIOD = 2000;
const PATIENCE = 20000;
const main = document.querySelector("main");
const menu = document.querySelector(".top nav");
const stale = document.getElementById("stale");
let timer;
let newest = 0;

async function refresh() {
  clearTimeout(timer);
  if (document.hidden || main.querySelector("[data-final]")) return;
  const turn = ++newest;
  const began = performance.now();
  const { page, problem } = await load();
  if (turn !== newest) return;
  if (page) {
    document.title = page.title;
    mergeChildren(main, page.querySelector("main"));
    mergeChildren(menu, page.querySelector(".top nav"));
  }
  stale.hidden = !problem;
  stale.textContent = problem ? `${problem}. This page may be out of date; still trying.` : "";
  // A slow server is asked less often.
  timer = setTimeout(refresh, Math.max(PERIOD, 3 * (performance.now() - began)));
}

async function load() {
  try {
    const address = location.origin + location.pathname + location.search;
    const response = await fetch(address, { signal: AbortSignal.timeout(PATIENCE) });
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    if (response.ok && page.querySelector("main")) return { page };
    if (main.querySelector("#error")) return {};
    const message = page.getElementById("error-message")?.textContent;
    return { problem: message ?? `The server answered ${response.status}` };
  } catch {
    return { problem: "The server cannot be reached" };
  }
}

// Elements are matched by id or data-key where they have one, and otherwise by their order. Whatever
// can be pressed in a list needs a key, or it would turn into its neighbour when the list grows.
const keyOf = (node) => node.id || node.dataset?.key;

function mergeChildren(parent, fresh) {
  const wanted = [...fresh.childNodes];
  const keys = new Set(wanted.map(keyOf));
  const known = new Map();
  for (const child of [...parent.children].filter(keyOf)) {
    if (keys.has(keyOf(child))) known.set(keyOf(child), child);
    else child.remove();
  }
  let next = parent.firstChild;
  for (const node of wanted) {
    let old = known.get(keyOf(node));
    known.delete(keyOf(node));
    // Moving an element would cost it its focus and scroll position, so what has no key makes way.
    while (next && (old ? !keyOf(next) : !next.tagName && node.tagName)) next = removed(next);
    if (!keyOf(node) && next && !keyOf(next) && next.nodeName === node.nodeName) old = next;
    if (old && old === next) next = next.nextSibling;
    else parent.insertBefore(old ?? node, next);
    if (old) merge(old, node);
  }
  while (next) next = removed(next);
}

function removed(node) {
  const following = node.nextSibling;
  node.remove();
  return following;
}

function merge(old, fresh) {
  if (!old.tagName) {
    if (old.data !== fresh.data) old.data = fresh.data;
  } else if (!old.hasAttribute("data-keep") && !old.isEqualNode(fresh)) {
    for (const name of old.getAttributeNames()) {
      if (!fresh.hasAttribute(name) && name !== "open" && name !== "aria-busy") old.removeAttribute(name);
    }
    for (const { name, value } of fresh.attributes) {
      if (old.getAttribute(name) !== value) old.setAttribute(name, value);
    }
    mergeChildren(old, fresh);
  }
}

function show(address) {
  history.replaceState(null, "", address);
  return refresh();
}

function applyFilter(form) {
  const query = new URLSearchParams([...new FormData(form)].filter(([, value]) => value)).toString();
  history.replaceState(null, "", form.getAttribute("action") + (query && `?${query}`));
  newest++;
  clearTimeout(timer);
  timer = setTimeout(refresh, 250);
}

for (const type of ["input", "submit"]) {
  document.addEventListener(type, (event) => {
    const form = event.target.closest("form[data-filter]");
    if (!form) return;
    event.preventDefault();
    applyFilter(form);
  });
}

document.addEventListener("click", async (event) => {
  const link = event.target.closest("a[data-stay]");
  if (!link || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  await show(link.getAttribute("href"));
  document.getElementById(link.dataset.stay)?.scrollIntoView({ block: "nearest" });
});

document.addEventListener("refresh", refresh);
document.addEventListener("visibilitychange", refresh);
timer = setTimeout(refresh, PERIOD);

// What matters most may start outside its scrolling box.
for (const box of document.querySelectorAll(".from-end")) box.scrollLeft = box.scrollWidth;
const current = document.querySelector(".timeline [aria-current]");
if (current) current.closest("ol").scrollTop = current.offsetTop - current.closest("ol").clientHeight / 2;
