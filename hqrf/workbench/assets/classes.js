// Naming and adding classes.

import { byId, element, swatch } from "../../review/assets/dom.js";
import { state, update, watch } from "../../review/assets/store.js";
import { useClasses } from "./mask.js";
import { checkForNews } from "./saving.js";
import { ask, explain } from "./server.js";

let naming = Promise.resolve();

/** Changes are saved in the order in which they were made. @param {string} request @param {object} body */
function changeClasses(request, body) {
  naming = naming.then(async () => {
    try {
      /** @type {Class[]} */
      const classes = await ask(request, body);
      useClasses(classes);
      if (!("value" in body) && state.view === "draw") update({ structure: classes.length });
      checkForNews();
    } catch (error) {
      drawNames();
      explain(error);
    }
  });
}

/** @param {Class} one */
function removal({ name, value }) {
  const click = () => changeClasses("remove_class", { value });
  return element(
    "button",
    { title: "Remove it, if it is not drawn anywhere", "aria-label": `Remove ${name}`, click },
    "×",
  );
}

function drawNames() {
  const focused = [...byId("class-names").querySelectorAll("input")].findIndex(one =>
    one.matches(":focus"),
  );
  const fields = state.classes.map(({ name, value }) => {
    const change = () => changeClasses("name_class", { name: field.value, value });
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
    ...fields.map((field, at) =>
      element("div", {}, swatch(state.classes[at].colour), field, removal(state.classes[at])),
    ),
  );
  fields[focused]?.select();
  fields[focused]?.focus();
}

export function startClasses() {
  for (const form of [byId("add-class"), byId("add-class-here")]) {
    const [field] = form.querySelectorAll("input");
    form.addEventListener("submit", event => {
      event.preventDefault();
      if (!field.value.trim()) return field.blur();
      changeClasses("name_class", { name: field.value });
      field.value = "";
      field.focus(); // or the next name's letters would act as keys
    });
    field.addEventListener("keydown", event => event.key === "Escape" && field.blur());
  }
  watch(["classes"], drawNames);
}
