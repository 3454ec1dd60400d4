// Switches between the dark and the light theme, and gives the canvases the stylesheet's colours.

const systemIsDark = matchMedia("(prefers-color-scheme: dark)");
const root = document.documentElement;
const colours = new Map(); // those of the present theme that have been asked for, by name

/** The colour that the stylesheet's variable `--name` has in the present theme. */
export function colour(name) {
  if (!colours.has(name)) {
    // The variable holds light-dark(), which is resolved only in a property that uses it.
    root.style.outlineColor = `var(--${name})`;
    colours.set(name, getComputedStyle(root).outlineColor);
  }
  return colours.get(name);
}

/** Follows the system until `button` overrules it. Each change sends "themechange" to the window. */
export function followTheme(button) {
  button.addEventListener("click", () => {
    if (root.style.colorScheme === "dark") apply("light");
    else apply("dark");
    remembered((store) => store.setItem("theme", root.style.colorScheme));
  });
  systemIsDark.addEventListener("change", () => apply(systemTheme()));
  const chosen = remembered((store) => store.getItem("theme"));
  apply(chosen ?? systemTheme());

  // Printing is always in the light theme.
  let onScreen = null;
  addEventListener("beforeprint", () => {
    onScreen = root.style.colorScheme;
    apply("light");
  });
  addEventListener("afterprint", () => apply(onScreen));
}

/** Calls `use` with the browser's storage, and gives its result, or null if storage is forbidden. */
export function remembered(use) {
  try {
    return use(localStorage);
  } catch {
    return null;
  }
}

function systemTheme() {
  if (systemIsDark.matches) return "dark";
  return "light";
}

function apply(theme) {
  root.style.colorScheme = theme;
  colours.clear();
  dispatchEvent(new Event("themechange"));
}
