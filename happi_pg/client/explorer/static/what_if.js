// Sliders on an answer's facts: what the answer would become, and the UPDATE that would make it so.

import { ask, Latest } from "./api.js";
import { $, el, fill, message } from "./dom.js";
import { exactly, figure, formatNumber } from "./probability.js";

const work = new Latest();
// Of the answer that is shown: { trace, probability, changes, resets, signal, isAsking }.
let trial = null;

function showOutcome(outcome) {
  const before = trial?.probability && figure(trial.probability);
  const { prob, rounded } = outcome ?? {};
  const after = prob == null ? el("span.figure", {}, "?") : figure({ ...exactly(prob), rounded });
  fill($("why-probability"), outcome ? [el("span.before", {}, before), " → ", el("span.after", {}, after)] : before);
  $("repair").hidden = !outcome;
  $("update").textContent = outcome?.update ?? "";
  $("update").hidden = $("copy").hidden = !outcome?.update;
  $("copy").textContent = "Copy";
  fill($("repair-problems"), (outcome?.problems ?? []).map((problem) => message(problem)));
}

/** One request at a time, and each for the sliders as they stand by then. */
async function catchUp(own) {
  if (own.isAsking) return;
  own.isAsking = true;
  const spelled = () => [...own.changes].map(([fact, prob]) => `${fact}:${prob}`);
  for (let asked = []; !own.signal.aborted && String(asked) !== String(spelled()) && own.changes.size; ) {
    asked = spelled();
    const parameters = [["trace", own.trace], ...asked.map((change) => ["change", change])];
    const outcome = await ask("what-if", parameters, own.signal).catch((failure) => ({ problems: [failure] }));
    if (!own.signal.aborted && own.changes.size) showOutcome(outcome);
  }
  own.isAsking = false;
}

export function begin({ trace, probability }) {
  trial = { trace, probability, changes: new Map(), resets: [], signal: work.start(), isAsking: false };
  showOutcome(null);
}

export function end() {
  work.stop();
  trial = null;
  showOutcome(null);
}

export const isUnderWay = () => trial?.changes.size > 0;

export function slider(fact) {
  const own = trial;
  const ariaLabel = `Probability of ${fact.name.join(" ")}`;
  const input = el("input", { type: "range", min: 0, max: 1, step: 0.01, name: `fact ${fact.id}`, ariaLabel });
  const shown = el("span.figure");
  const element = el("label.trial", {}, input, shown);

  function set(prob) {
    input.value = prob;
    input.ariaValueText = shown.textContent = formatNumber(prob);
    shown.title = prob;
    if (element.classList.toggle("changed", prob !== fact.prob)) own.changes.set(fact.id, prob);
    else own.changes.delete(fact.id);
  }

  input.oninput = () => {
    set(input.valueAsNumber);
    if (own.changes.size) catchUp(own);
    else showOutcome(null);
  };
  own.resets.push(() => set(fact.prob));
  set(fact.prob);
  return element;
}

$("reset").onclick = () => {
  $("reasons").querySelector(".changed input")?.focus();
  for (const reset of trial.resets) reset();
  showOutcome(null);
};

$("copy").onclick = async () => {
  getSelection().selectAllChildren($("update"));
  const copying = navigator.clipboard.writeText($("update").textContent);
  $("copy").textContent = await copying.then(() => "Copied", () => "Press Ctrl+C");
};
