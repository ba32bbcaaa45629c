// Naming and adding classes.

import { byId, element, swatch } from "../../review/assets/dom.js";
import { state, update, watch } from "../../review/assets/store.js";
import { useClasses } from "./mask.js";
import { checkForNews } from "./saving.js";
import { ask, explain } from "./server.js";

let naming = Promise.resolve();

/** Names are saved in the order in which they were typed. @param {string} name @param {number} [value] */
function nameClass(name, value) {
  naming = naming.then(async () => {
    try {
      /** @type {Class[]} */
      const classes = await ask("name_class", { name, value });
      const added = classes.findIndex(one => state.classes.every(old => old.value !== one.value));
      useClasses(classes);
      if (added >= 0 && state.view === "draw") update({ structure: added + 1 });
      checkForNews();
    } catch (error) {
      drawNames();
      explain(error);
    }
  });
}

function drawNames() {
  const focused = [...byId("class-names").querySelectorAll("input")].findIndex(one =>
    one.matches(":focus"),
  );
  const fields = state.classes.map(({ name, value }) => {
    const change = () => nameClass(field.value, value);
    /** @type {HTMLInputElement} */
    const field = element("input", {
      type: "text",
      value: name,
      maxlength: 80,
      "aria-label": `Name of class ${value}`,
      change,
    });
    return field;
  });
  byId("class-names").replaceChildren(
    ...fields.map((field, at) => element("label", {}, swatch(state.classes[at].colour), field)),
  );
  fields[focused]?.select();
  fields[focused]?.focus();
}

export function startClasses() {
  for (const form of [byId("add-class"), byId("add-class-here")]) {
    const [field] = form.querySelectorAll("input");
    form.addEventListener("submit", event => {
      event.preventDefault();
      nameClass(field.value);
      field.value = "";
      if (state.view === "draw") field.blur();
      else field.focus();
    });
    field.addEventListener("keydown", event => event.key === "Escape" && field.blur());
  }
  watch(["classes"], drawNames);
}
