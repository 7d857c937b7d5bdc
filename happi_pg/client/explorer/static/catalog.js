// The list of graphs, uncertain tables and live views, each of which leads to a first query.

import { $, counted, el, fill, sentence, term, visible } from "./dom.js";

let drawn = null;

function firstQuestion(graph, predicate = graph.predicates?.[0]?.term) {
  let pattern = "?subject ?predicate ?object";
  if (/^<[^\s<>"{}|^`\\]*>$/.test(predicate ?? "")) pattern = `?subject ${predicate} ?object`;
  else if (/^[\p{L}\p{N}][\p{L}\p{N}_:/#.-]*$/u.test(predicate ?? "")) pattern = `?subject <${predicate}> ?object`;
  else if (predicate !== undefined) pattern += `\n  FILTER (STR(?predicate) = ${JSON.stringify(predicate)})`;
  const variables = predicate === undefined ? "*" : "?subject ?object";
  return { graph: graph.name, query: `SELECT ${variables} WHERE {\n  ${pattern}\n}` };
}

const wholeTable = (table) => ({ query: `SELECT * FROM ${table.name}` });

/** The first thing that has rows which the user may read. */
export function startingPoint({ graphs, tables, views }) {
  const [graph, table, view] = [graphs, tables, views].map((items) => items.find(({ size }) => size > 0));
  return graph ? firstQuestion(graph) : table ? wholeTable(table) : view && { view: view.name };
}

function entry(item, noun, state, open, ...more) {
  const size = item.size !== undefined && `${item.isEstimate ? "about " : ""}${counted(item.size, noun)}`;
  const { level, text } = item.health;
  const head = el(
    "button.entry",
    { name: `entry ${item.name}`, onclick: () => open(state) },
    el(`span.dot.${level}`, { title: sentence(text), role: "img", ariaLabel: text }),
    el("span.name", {}, visible(item.name)),
    el("span.size", {}, size),
  );
  const upkeep = [item.mode, item.threshold && `≥ ${item.threshold}`, level === "ok" && text];
  const remarks = [
    item.mode && upkeep.filter(Boolean).join(" · "),
    item.columns?.join(", "),
    item.exclusiveBy && `alternatives by ${item.exclusiveBy.join(", ")}`,
    item.togetherBy && `one fact by ${item.togetherBy.join(", ")}`,
  ];
  const health = level !== "ok" && el(`p.remark.${level}`, {}, text);
  return el("li", {}, head, remarks.map((remark) => remark && el("p.remark", {}, visible(remark))), health, more);
}

function predicates(graph, open) {
  const buttons = (graph.predicates ?? []).map((predicate) =>
    el(
      "button.predicate",
      {
        name: `predicate ${graph.name} ${predicate.term}`,
        title: visible(predicate.term),
        onclick: () => open(firstQuestion(graph, predicate.term)),
      },
      el("span.name", {}, term(predicate.term)),
      el("span.size", {}, graph.isEstimate && "≈", predicate.size.toLocaleString("en")),
    ),
  );
  return el("ul", { ariaLabel: "Commonest predicates" }, buttons.map((button) => el("li", {}, button)));
}

const section = (title, entries) =>
  el("section", {}, el("h2", {}, title), entries.length ? el("ul", {}, entries) : el("p.remark.none", {}, "None"));

export function show(catalog, open) {
  if (drawn === JSON.stringify(catalog)) return;
  drawn = JSON.stringify(catalog);
  const focused = $("catalog").contains(document.activeElement) && document.activeElement.name;
  const graph = (item) => entry(item, "fact", firstQuestion(item), open, predicates(item, open));
  fill(
    $("catalog"),
    section("Graphs", catalog.graphs.map(graph)),
    section("Uncertain tables", catalog.tables.map((item) => entry(item, "row", wholeTable(item), open))),
    section("Live views", catalog.views.map((item) => entry(item, "answer", { view: item.name }, open))),
  );
  [...$("catalog").querySelectorAll("button")].find((button) => button.name === focused)?.focus();
  $("database").textContent = catalog.database;
  $("database").hidden = false;
}

export function showFailure(shown) {
  drawn = null;
  fill($("catalog"), shown);
}
