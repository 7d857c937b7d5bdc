// Connects the address, the catalog and the keyboard to the rest of the page.

import * as address from "./address.js";
import { applyThreshold } from "./answers.js";
import { ask, isOffline, pause } from "./api.js";
import * as catalog from "./catalog.js";
import { $, fill, message } from "./dom.js";
import * as editor from "./editor.js";
import * as results from "./results.js";
import "./theme.js";

const CATALOG_PAUSE = 5000;
const OFFLINE_PAUSE = 500;
const HELD = "This query came from a bookmark or a link. Run it if it is yours.";

function showCatalog(isShown) {
  $("toggle-catalog").ariaExpanded = String(document.body.classList.toggle("shows-catalog", isShown));
}

function showWelcome(isShown) {
  $("welcome").hidden = !isShown;
}

/** Makes the page show what its address says. */
function follow({ explainsFirst = false } = {}) {
  const state = address.read();
  const subject = state.view ?? state.query?.replace(/\s+/g, " ").slice(0, 80);
  document.title = subject ? `${subject} · HaPPI` : "HaPPI explorer";
  $("threshold").value = Number(state.threshold) || 0;
  if (state.query) editor.setQuestion(state);
  if (subject) showWelcome(false);
  if (state.view || (state.query && !address.isHeld())) results.open(state, state.answer ?? explainsFirst);
  else results.clear(state.query ? HELD : "Run a query.");
  applyThreshold();
}

function open(state, options) {
  showCatalog(false);
  address.visit(state);
  follow(options);
}

function run() {
  const question = editor.question();
  if (!question.query.trim()) return editor.showError({ message: "the query is empty" });
  const { query, graph, answer } = address.read();
  const isSame = query === question.query && (graph ?? null) === question.graph;
  open({ ...question, threshold: $("threshold").valueAsNumber, answer: isSame && answer });
}

async function loadCatalog() {
  try {
    const found = await ask("catalog");
    catalog.show(found, open);
    editor.offerGraphs(found.graphs.map(({ name }) => name));
    // The first screen is never blank.
    if (location.hash || $("query").value) return;
    showWelcome([found.graphs, found.tables, found.views].flat().length === 0);
    const first = catalog.startingPoint(found);
    if (first) open(first, { explainsFirst: true });
  } catch (failure) {
    if (!failure.isOutage) catalog.showFailure(message(failure, "fault"));
  }
}

/** This also notices when the connection goes, and when it comes back. */
async function keepCatalogFresh() {
  for (;;) {
    const started = performance.now();
    await loadCatalog();
    const due = performance.now() + Math.max(CATALOG_PAUSE, 20 * (performance.now() - started));
    do await pause(OFFLINE_PAUSE);
    while (document.hidden || (performance.now() < due && !isOffline()));
  }
}

async function addExample() {
  $("example").disabled = true;
  try {
    open(await ask("example"), { explainsFirst: true });
    $("query").focus();
    await loadCatalog();
  } catch (failure) {
    fill($("example-error"), message(failure, "fault"));
  }
  $("example").disabled = false;
}

function onKey(event) {
  if ($("enlarged").open) return;
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) run();
  else if (event.key === "Escape") results.cancel();
  else if (event.key === "/" && event.target !== $("query") && !event.ctrlKey && !event.metaKey) $("query").focus();
  else return;
  event.preventDefault();
}

$("run").onclick = run;
$("cancel").onclick = results.cancel;
$("example").onclick = addExample;
$("toggle-catalog").onclick = () => showCatalog(undefined);
$("threshold").oninput = applyThreshold;
$("threshold").onchange = () => address.amend({ threshold: $("threshold").valueAsNumber });
addEventListener("keydown", onKey);
addEventListener("popstate", () => follow());

follow();
keepCatalogFresh();
