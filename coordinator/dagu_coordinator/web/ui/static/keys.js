// "/" goes to the search box. A row of result cells is one tab stop, and the arrows move within it.

const STEPS = { ArrowLeft: -1, ArrowRight: 1 };

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  const search = document.querySelector("[data-search]");
  const row = event.target.closest("[data-cells]");
  if (event.key === "/" && search && !event.target.closest("input, select, textarea, dialog")) {
    event.preventDefault();
    search.focus();
    search.select();
  } else if (row && event.key in STEPS) {
    event.preventDefault();
    const cells = [...row.querySelectorAll("a.cell")];
    cells[cells.indexOf(event.target) + STEPS[event.key]]?.focus();
  }
});
