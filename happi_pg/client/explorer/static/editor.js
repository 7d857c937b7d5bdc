// The query's text and language. A transparent text area lies over a coloured copy, which also marks an error.

import { $, el, fill, message } from "./dom.js";

const KEYWORDS = `all and any as asc ask avg base between bind by case count cross desc distinct else end except exists
  filter from full group having in inner intersect is join lateral left like limit max min minus not null offset on
  optional or order prefix right select sum table then union using values when where with`.split(/\s+/);
const STRING = String.raw`(?<string>'[^'\n]*'|"[^"\n]*")`;
const NAME = String.raw`(?<name><[^\s<>]*>|(?<!\w)\w*:[\w:-]*)`;
const WORDS = String.raw`(?<keyword>\b(?:${KEYWORDS.join("|")})\b(?!:))|(?<number>\b\d+(?:\.\d+)?)|\w+`;
const TOKENS = {
  sql: new RegExp(String.raw`(?<comment>--.*)|${STRING}|${WORDS}`, "giu"),
  sparql: new RegExp(String.raw`${NAME}|(?<comment>#.*)|(?<variable>[?$][\p{L}\p{N}_]+)|${STRING}|${WORDS}`, "giu"),
};
const LONGEST_COLOURED = 20_000;

const area = $("query");

function coloured(text) {
  if (text.length > LONGEST_COLOURED) return text;
  const pieces = [];
  let end = 0;
  for (const match of text.matchAll(TOKENS[$("sql").checked ? "sql" : "sparql"])) {
    const kind = Object.keys(match.groups).find((name) => match.groups[name]);
    if (kind) {
      pieces.push(text.slice(end, match.index), el(`span.${kind}`, {}, match[0]));
      end = match.index + match[0].length;
    }
  }
  return [pieces, text.slice(end)];
}

function paint(faultAt = null) {
  const text = area.value;
  $("graph-choice").hidden = $("sql").checked;
  area.placeholder = $("sql").checked ? "SELECT … FROM …" : "SELECT * WHERE { ?subject ?predicate ?object }";
  if (faultAt === null) return fill($("painted"), coloured(text), "\n");
  const [fault] = /^(?:[\p{L}\p{N}_?$:]+|.?)/u.exec(text.slice(faultAt));
  const after = text.slice(faultAt + fault.length);
  fill($("painted"), coloured(text.slice(0, faultAt)), el("mark", {}, fault), coloured(after), "\n");
}

function chooseGraph(name) {
  if (name && ![...$("graph").options].some((option) => option.value === name)) $("graph").add(new Option(name, name));
  if (name) $("graph").value = name;
}

export function offerGraphs(names) {
  const chosen = $("graph").value;
  if (JSON.stringify(names) === JSON.stringify([...$("graph").options].map((option) => option.value))) return;
  fill($("graph"), names.map((name) => new Option(name, name)));
  chooseGraph(chosen);
}

export const question = () => ({ query: area.value, graph: $("sql").checked ? null : $("graph").value || "triples" });

export function setQuestion({ query, graph }) {
  area.value = query;
  $(graph ? "sparql" : "sql").checked = true;
  chooseGraph(graph);
  paint();
}

export function clearError() {
  fill($("error"));
  area.ariaInvalid = "false";
  paint();
}

/** The place is marked only if the text is still what was sent. */
export function showError(failure, sent) {
  const shown = message(failure, "fault");
  fill($("error"), shown);
  if (failure.place == null || sent !== area.value) return;
  // The server counts characters, and JavaScript halves of some.
  const before = [...sent].slice(0, failure.place);
  const offset = before.join("").length;
  const [line, column] = [before.join("").split("\n").length, before.length - before.lastIndexOf("\n")];
  if (!failure.message.includes(`line ${line}`)) shown.firstChild.append(` (line ${line}, column ${column})`);
  paint(offset);
  area.ariaInvalid = "true";
  area.focus();
  area.setSelectionRange(offset, offset);
  $("painted").querySelector("mark").scrollIntoView({ block: "nearest" });
}

for (const id of ["query", "sql", "sparql"]) $(id).addEventListener("input", () => paint());
paint();
