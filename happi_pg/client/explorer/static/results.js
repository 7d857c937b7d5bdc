// What the answers are of: a query that is run once, or a live view that is looked at again and again.

import * as address from "./address.js";
import * as answers from "./answers.js";
import { ask, connection, Latest, pause, request } from "./api.js";
import { $, counted, el, fill, message } from "./dom.js";
import * as editor from "./editor.js";
import * as why from "./why.js";

const LEAST_PAUSE = 500;
const work = new Latest();
// { query, graph } or { view }.
let source = null;
let explained = null;
let wasInterrupted = false;

function setBusy(isBusy) {
  if (!isBusy && document.activeElement === $("cancel")) $("run").focus();
  $("cancel").hidden = !isBusy;
  $("answers").ariaBusy = String(isBusy);
}

export function clear(placeholder) {
  work.stop();
  setBusy(false);
  source = explained = null;
  wasInterrupted = false;
  $("live").hidden = true;
  editor.clearError();
  answers.clear(placeholder);
  why.clear();
}

function choose(row) {
  if (!row) return;
  explained = row;
  address.amend({ answer: row.answer });
  answers.mark(row.answer);
  why.explain(source, answers.columns(), row);
}

async function runQuery(signal) {
  const started = performance.now();
  const listing = await ask("answers", source, signal);
  answers.show(listing, `${((performance.now() - started) / 1000).toFixed(2)} s`);
  fill($("notices"), listing.notices.map((notice) => message(notice)));
}

function showView(listing) {
  const { level, text } = listing.view.health;
  $("live").className = `badge live ${level}`;
  fill($("live"), el("span.dot"), `Live: ${source.view}`);
  $("live").hidden = false;
  answers.show(listing, level === "ok" ? "" : text);
}

function followExplained() {
  if (!explained) return;
  const row = answers.rowOf(explained.answer);
  if (!row) {
    why.clear("That answer is no longer among those listed.");
    explained = null;
  } else if ((row.low !== explained.low || row.high !== explained.high) && why.refresh(source, row)) {
    explained = row;
  }
}

async function watch(signal) {
  let [shown, took] = [null, 0];
  // A view that is slow to read is read less often.
  while ((await pause(Math.max(LEAST_PAUSE, 4 * took)), !signal.aborted)) {
    if (document.hidden) continue;
    const started = performance.now();
    try {
      const text = await (await request("view", source, signal)).text();
      if (text !== shown) {
        fill($("notices"));
        showView(JSON.parse((shown = text)));
      }
      followExplained();
    } catch (failure) {
      if (signal.aborted) return;
      shown = null;
      $("live").className = "badge live fault";
      if (!failure.isOutage) fill($("notices"), message(failure, "fault"));
    }
    took = performance.now() - started;
  }
}

async function openView(signal) {
  const listing = await ask("view", source, signal);
  editor.setQuestion(listing.view.query ? listing.view : { query: "" });
  showView(listing);
  watch(signal);
}

/** `answer` is the JSON of one to explain, or true for the first. */
export async function open({ query, graph, view }, answer) {
  clear("Running…");
  source = view ? { view } : { query, graph };
  const signal = work.start();
  setBusy(true);
  try {
    await (view ? openView : runQuery)(signal);
    choose(answer === true ? answers.firstRow() : answers.rowOf(answer));
  } catch (failure) {
    if (signal.aborted) return;
    wasInterrupted = Boolean(failure.isOutage);
    answers.clear(wasInterrupted ? "Waiting for the connection." : "There is nothing to show.");
    if (!wasInterrupted) editor.showError(failure, query);
  }
  setBusy(false);
}

export function cancel() {
  if ($("cancel").hidden) why.cancel();
  else clear("Cancelled.");
}

async function download() {
  const [own, label] = [source, $("download").textContent];
  if ($("download").ariaBusy === "true") return;
  Object.assign($("download"), { ariaBusy: "true", textContent: "Preparing…" });
  try {
    const response = await request("csv", { ...own, threshold: $("threshold").value });
    const href = URL.createObjectURL(await response.blob());
    el("a", { href, download: `${own.view ?? "answers"}.csv` }).click();
    URL.revokeObjectURL(href);
    const most = Number(response.headers.get("Happi-Cut-To"));
    const cut = { message: `the file stops at ${counted(most, "answer")}`, hint: "“happi query” gives them all." };
    if (most) $("notices").append(message(cut));
  } catch (failure) {
    $("notices").append(message(failure, "fault"));
  }
  Object.assign($("download"), { ariaBusy: "false", textContent: label });
}

$("download").onclick = download;
answers.events.addEventListener("choose", ({ detail: row }) => {
  choose(row);
  // In a narrow window the explanation is below the answers.
  if ($("why").offsetTop > $("answers").offsetTop) $("why").scrollIntoView({ block: "start" });
});
connection.addEventListener("restored", () => {
  // It may have been the query that ended the connection, so it is not run again unasked.
  if (wasInterrupted) clear("The connection is back. Run the query again.");
});
