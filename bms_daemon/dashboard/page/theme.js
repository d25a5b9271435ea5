// Light or dark: the system's choice, until the button picks the other.

import { byId } from "./dom.js";

const systemDark = matchMedia("(prefers-color-scheme: dark)");
const systemTheme = () => (systemDark.matches ? "dark" : "light");
const root = document.documentElement;

/** A browser that blocks storage throws on any use of it. The choice then lasts until a reload. */
function withStorage(use) {
  try {
    return use(localStorage);
  } catch {
    return null;
  }
}

export function startTheme() {
  const stored = () => withStorage((storage) => storage.getItem("theme"));
  root.dataset.theme = stored() ?? systemTheme();
  systemDark.onchange = () => {
    root.dataset.theme = stored() ?? systemTheme();
  };
  byId("theme").onclick = () => {
    const theme = root.dataset.theme === "dark" ? "light" : "dark";
    root.dataset.theme = theme;
    withStorage((storage) => (theme === systemTheme() ? storage.removeItem("theme") : storage.setItem("theme", theme)));
  };
}
