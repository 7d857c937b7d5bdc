// Why the chosen answer holds: its picture, its facts by influence, and its likeliest derivations.

import { ask, Latest } from "./api.js";
import { $, el, fill, message, term, visible } from "./dom.js";
import { bar, exactly, figure, formatNumber } from "./probability.js";
import * as whatIf from "./what_if.js";

const FACTS_AT_FIRST = 6;
const work = new Latest();
let isLoading = false;

function part(title, shown, total, problems, ...content) {
  if (!shown && !problems.length) return null;
  const count = shown && shown < total && el("span.muted", {}, `${shown} of ${total.toLocaleString("en")}`);
  const messages = problems.map((problem) => message(problem));
  return el("section", {}, el("h3", {}, title, count), messages, shown > 0 && content);
}

function name({ name: words }) {
  const [first, second, third] = words.map((word) => term(word));
  const pieces = third ? [first, el("span.link", {}, second), third] : [el("span.link", {}, first), second];
  return el("span.fact-name", {}, pieces.flatMap((piece) => [piece, " "]));
}

function picture({ svg, fullNames, sharedPredicate }, hasInfluence) {
  // The server writes this from a tree of elements, with each term as a text node.
  const root = new DOMParser().parseFromString(svg, "image/svg+xml").documentElement;
  const full = new Map(fullNames);
  for (const title of root.querySelectorAll("title")) {
    title.textContent = full.get(title.textContent) ?? title.textContent;
  }
  const drawing = () => root.cloneNode(true);
  const key = () => [
    sharedPredicate && ["Each edge is ", el("span.link", {}, term(sharedPredicate)), ". "],
    hasInfluence && "Thicker edges have more influence. ",
    root.querySelector("[stroke-dasharray]") && "Dashed ones count against. ",
  ];
  const enlarge = () => {
    fill($("enlarged").querySelector(".picture"), drawing(), el("p.key", {}, key()));
    $("enlarged").showModal();
  };
  const ariaLabel = "Enlarge the picture of the supporting facts";
  return [el("button.picture", { onclick: enlarge, ariaLabel }, drawing()), el("p.key", {}, key(), "Click to enlarge.")];
}

function factLine(fact, strongest) {
  const { influence } = fact;
  const weight = influence !== null && [
    el("span.muted", {}, "influence"),
    bar(exactly(Math.abs(influence)), strongest),
    el("span.figure", {}, formatNumber(influence)),
  ];
  const what = el("div.what", {}, name(fact), fact.cells && el("p.muted", {}, visible(fact.cells)));
  const gauge = el(influence < 0 ? "div.influence.against" : "div.influence", {}, weight);
  return el("li.fact", {}, what, el("div.controls", {}, gauge, whatIf.slider(fact)));
}

function factList(facts) {
  const strongest = Math.max(...facts.map(({ influence }) => Math.abs(influence))) || 1;
  const lines = facts.map((fact) => factLine(fact, strongest));
  const rest = lines.slice(FACTS_AT_FIRST);
  return [
    el("p.key", {}, "Move a slider to see what the answer would become. Nothing is written."),
    el("ol", {}, lines.slice(0, FACTS_AT_FIRST)),
    rest.length > 0 && el("details", {}, el("summary", {}, `${rest.length} more`), el("ol", {}, rest)),
  ];
}

function derivation({ prob, facts, conditions }) {
  const lines = facts.map((fact) => el("p", {}, name(fact), el("span.muted", {}, formatNumber(fact.prob))));
  const rest = conditions.length > 0 && el("pre", {}, conditions.map(visible).join("\n"));
  const needs = facts.length || rest ? [lines, rest] : "Needs no fact.";
  return el("li.derivation", {}, figure(exactly(prob)), el("div", {}, needs));
}

function render(found) {
  const { problems, facts, derivations, factCount } = found;
  const hasInfluence = facts.some(({ influence }) => influence !== null);
  const focused = $("reasons").contains(document.activeElement) && document.activeElement.name;
  whatIf.begin(found);
  const drawn = found.picture && picture(found.picture, hasInfluence);
  const ranked = el("ol", {}, derivations.map(derivation));
  fill(
    $("reasons"),
    problems.probability.map((problem) => message(problem)),
    part("Supporting facts", found.picture?.factCount, factCount, problems.picture, drawn),
    part(hasInfluence ? "Facts by influence" : "Facts", facts.length, factCount, problems.facts, factList(facts)),
    part("Likeliest derivations", derivations.length, found.derivationCount, problems.derivations, ranked),
  );
  [...$("reasons").querySelectorAll("input")].find((input) => input.name === focused)?.focus({ preventScroll: true });
}

export function clear(text = "Choose an answer to see why it holds, and what would change it.") {
  work.stop();
  isLoading = false;
  whatIf.end();
  fill($("why-answer"));
  fill($("reasons"), el("p.placeholder.idle", {}, text));
}

async function load(source, row) {
  const signal = work.start();
  isLoading = true;
  try {
    render(await ask("explanation", { ...source, answer: row.answer }, signal));
  } catch (failure) {
    if (signal.aborted) return;
    whatIf.end();
    fill($("reasons"), message(failure, "fault"));
  }
  isLoading = false;
}

export function cancel() {
  if (isLoading) clear("Cancelled.");
}

export function explain(source, columns, row) {
  clear();
  fill($("reasons"), el("p.placeholder", {}, "Working out why… ", el("button", { onclick: cancel }, "Cancel")));
  const pairs = columns.map((column, place) => [el("span.column", {}, visible(column)), " ", term(row.terms[place])]);
  fill($("why-answer"), pairs.map((pair) => el("span.badge", {}, pair)));
  load(source, row);
}

/** For a live view's row that has changed. False while moved sliders or an earlier request are in the way. */
export function refresh(source, row) {
  if (isLoading || whatIf.isUnderWay()) return false;
  load(source, row);
  return true;
}
