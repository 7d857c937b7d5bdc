// Light or dark: the system's choice, until the button makes another.

import { $ } from "./dom.js";

const system = matchMedia("(prefers-color-scheme: dark)");
const isDark = () => (localStorage.getItem("theme") ?? (system.matches ? "dark" : "light")) === "dark";

function apply() {
  document.documentElement.style.colorScheme = isDark() ? "dark" : "light";
  $("theme").textContent = isDark() ? "Light" : "Dark";
}

$("theme").onclick = () => {
  if (isDark() === system.matches) localStorage.setItem("theme", isDark() ? "light" : "dark");
  else localStorage.removeItem("theme");
  apply();
};
system.onchange = apply;
apply();
