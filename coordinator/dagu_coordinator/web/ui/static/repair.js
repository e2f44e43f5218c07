// Adds what was typed on a repair page to the request of the button that is pressed.

const unfreeze = () => document.querySelector("[data-final]")?.removeAttribute("data-final");

document.addEventListener(
  "click",
  ({ target }) => {
    const button = target.closest("button[data-noted]");
    if (!button) return;
    const body = { ...JSON.parse(button.dataset.body), note: document.getElementById("why").value };
    if (body.status === "succeeded") {
      const typed = [...document.querySelectorAll("[data-output]")].filter((field) => field.value);
      body.outputs = Object.fromEntries(typed.map((field) => [field.dataset.output, field.value]));
    }
    button.dataset.body = JSON.stringify(body);
    document.addEventListener("refresh", unfreeze, { capture: true, once: true });
  },
  true,
);

// These pages stand still, so that what is shown is what is done, until another step is chosen.
document.addEventListener("input", ({ target }) => target.closest(".choose[data-filter]") && unfreeze(), true);
