// The table of answers. Rows that stay keep their elements, so a live view does not disturb focus or scrolling.

import { $, counted, el, fill, term, visible } from "./dom.js";
import { histograms } from "./histograms.js";
import { bar, figure } from "./probability.js";

const body = $("rows").tBodies[0];
const STEPS = { ArrowDown: 1, ArrowUp: -1, PageDown: 10, PageUp: -10, End: Infinity, Home: -Infinity };

export const events = new EventTarget();

let listing = null;
let remark = "";
let chosen = null;
// By an answer's JSON: { row, element }.
let lines = new Map();

const shownLines = () => [...body.rows].filter((element) => !element.hidden);
const request = (row) => events.dispatchEvent(new CustomEvent("choose", { detail: row }));
const probabilityCell = (row) => el("td.probability", {}, el("div", {}, bar(row), figure(row)));

function newLine(row) {
  const cells = listing.columns.length ? row.terms.map(term) : ["The query has a match"];
  const onclick = () => request(lines.get(row.answer).row);
  return el("tr", { tabIndex: -1, onclick }, cells.map((cell) => el("td", {}, cell)), probabilityCell(row));
}

function flash(element, change) {
  element.dataset.change = change;
  for (const animation of element.getAnimations()) animation.currentTime = 0;
  element.onanimationend = () => delete element.dataset.change;
}

function lineFor(row, marksChanges) {
  const known = lines.get(row.answer);
  const element = known?.element ?? newLine(row);
  const hasMoved = known && (known.row.low !== row.low || known.row.high !== row.high);
  if (hasMoved) element.lastChild.replaceWith(probabilityCell(row));
  if (marksChanges && (hasMoved || !known)) flash(element, known && row.prob < known.row.prob ? "fell" : "rose");
  return { row, element };
}

/** One row is the table's stop for the Tab key, and the arrows do the rest. */
function makeTabStop(wanted) {
  for (const element of body.querySelectorAll("[tabindex='0']")) element.tabIndex = -1;
  if (wanted) wanted.tabIndex = 0;
}

export function applyThreshold() {
  const threshold = $("threshold").valueAsNumber;
  $("threshold-value").value = threshold;
  if (!listing) return;
  // An answer that may reach the threshold stays.
  for (const { row, element } of lines.values()) element.hidden = row.high < threshold;
  const shown = shownLines();
  makeTabStop([document.activeElement, lines.get(chosen)?.element, shown[0]].find((each) => shown.includes(each)));
  const which = listing.isOrdered ? "the first " : "the likeliest ";
  const all = (listing.isCut ? which : "") + counted(lines.size, "answer");
  const count = shown.length < lines.size ? `${shown.length.toLocaleString("en")} of ${all}` : all;
  const status = [count, listing.isOrdered && "in the query's order", remark].filter(Boolean).join(" · ");
  if ($("status").textContent !== status) $("status").textContent = status;
  $("rows").hidden = !shown.length;
  const more = listing.isCut && "There are more answers. Narrow the query, or download more as CSV.";
  fill($("no-rows"), shown.length ? more : lines.size ? "No answer listed is that likely." : "There are no answers.");
}

export function clear(placeholder) {
  listing = chosen = null;
  lines = new Map();
  for (const element of [body, $("histograms"), $("notices"), $("status")]) fill(element);
  $("rows").hidden = $("download").disabled = true;
  fill($("no-rows"), placeholder);
}

/** Shows a listing. If one is shown already, this is its next state, and what has changed lights up. */
export function show(next, nextRemark = "") {
  const marksChanges = listing !== null;
  const focused = body.contains(document.activeElement) && document.activeElement;
  [listing, remark] = [next, nextRemark];
  const names = next.columns.length ? next.columns.map(visible) : ["answer"];
  const headings = [names.map((name) => el("th", {}, name)), el("th.probability", {}, "probability")];
  fill($("rows").tHead, el("tr", {}, headings));
  lines = new Map(next.rows.map((row) => [row.answer, lineFor(row, marksChanges)]));
  const elements = new Set([...lines.values()].map(({ element }) => element));
  for (const element of [...body.rows]) if (!elements.has(element)) element.remove();
  let place = body.firstChild;
  for (const element of elements) {
    if (element === place) place = place.nextSibling;
    else body.insertBefore(element, place);
  }
  fill($("histograms"), histograms(next, request));
  $("download").disabled = false;
  if (focused) focused.focus({ preventScroll: true });
  applyThreshold();
  mark(chosen);
}

export function mark(answer) {
  chosen = answer;
  for (const [each, { element }] of lines) element.ariaSelected = String(each === answer);
}

export const rowOf = (answer) => lines.get(answer)?.row;
export const firstRow = () => listing.rows[0];
export const columns = () => listing.columns;

body.addEventListener("focusin", ({ target }) => makeTabStop(target));
body.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  const shown = shownLines();
  if (event.key in STEPS) {
    shown[Math.max(0, Math.min(shown.length - 1, shown.indexOf(event.target) + STEPS[event.key]))].focus();
  } else if (event.key === "Enter" || event.key === " ") {
    event.target.click();
  } else {
    return;
  }
  event.preventDefault();
});
