// Dark and light, and the stylesheet's colours for the canvases.

const systemIsDark = matchMedia("(prefers-color-scheme: dark)");
const root = document.documentElement;
let colours = new Map();

export function colour(name) {
  if (!colours.has(name)) {
    // Only a property that uses it resolves light-dark().
    root.style.outlineColor = `var(--${name})`;
    colours.set(name, getComputedStyle(root).outlineColor);
  }
  return colours.get(name);
}

/** Follows the system until `button` overrules it. Each change sends "themechange" to the window. */
export function followTheme(button) {
  const system = () => (systemIsDark.matches ? "dark" : "light");
  const apply = (theme) => {
    root.style.colorScheme = theme;
    colours = new Map();
    dispatchEvent(new Event("themechange"));
  };
  button.addEventListener("click", () => {
    apply(root.style.colorScheme === "dark" ? "light" : "dark");
    remembered((store) => store.setItem("theme", root.style.colorScheme));
  });
  systemIsDark.addEventListener("change", () => apply(system()));
  apply(remembered((store) => store.getItem("theme")) ?? system());
  let onScreen = null;
  addEventListener("beforeprint", () => {
    onScreen = root.style.colorScheme;
    apply("light");
  });
  addEventListener("afterprint", () => apply(onScreen));
}

export function remembered(use) {
  try {
    return use(localStorage);
  } catch {
    return null; // the browser forbids storage
  }
}
