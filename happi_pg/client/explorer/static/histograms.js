// A histogram for each group and aggregate. A group's rows exclude each other, so those in one bar add up.

import { counted, el, visible } from "./dom.js";
import { bar, format, formatBound } from "./probability.js";

const MOST_HISTOGRAMS = 12;
const MOST_BARS = 40;
const MOST_LABELS = 8;
const CHARACTERS_PER_AXIS = 30;

/** The lexical form, if the cell is an RDF literal. */
const plain = (cell) => cell?.replace(/^"(.*)"(?:\^\^<.*>|@[\w-]+)?$/s, "$1") ?? "no value";
const short = (number) => String(Number.isInteger(number) ? number : Number(number.toPrecision(6)));

function grouped(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(item);
  }
  return groups;
}

/** Bins of one round width, empty ones included, so that the axis is to scale. */
function evenBins(outcomes, areWhole) {
  const numbers = outcomes.map(({ number }) => number);
  const [least, most] = [Math.min(...numbers), Math.max(...numbers)];
  const narrowest = Math.max((most - least) / (MOST_BARS - 1), areWhole ? 1 : 0);
  const power = 10 ** Math.floor(Math.log10(narrowest));
  const width = power * [1, 2, 5, 10].find((factor) => power * factor >= narrowest);
  // A value on an edge belongs above it, whichever way the division rounds.
  const place = (number) => Math.floor(Number((number / width).toPrecision(15)));
  const members = grouped(outcomes, ({ number }) => place(number));
  return Array.from({ length: place(most) - place(least) + 1 }, (_, step) => {
    const start = (place(least) + step) * width;
    const range = areWhole && width === 1 ? short(start) : `${short(start)} to under ${short(start + width)}`;
    return { label: short(start), range, outcomes: members.get(place(least) + step) ?? [] };
  });
}

function bins(rows, column) {
  const outcomes = rows.map((row) => {
    const text = plain(row.terms[column]);
    return { row, text, number: Number(text) };
  });
  const isNumeric = ({ text, number }) => text.trim() !== "" && Math.abs(number) < 1e14;
  const numeric = outcomes.filter(isNumeric).sort((a, b) => a.number - b.number);
  const others = outcomes.filter((outcome) => !isNumeric(outcome)).sort((a, b) => a.text.localeCompare(b.text));
  const byValue = (some) =>
    [...grouped(some, ({ text }) => text)].map(([text, outcomes]) => {
      return { label: isNumeric(outcomes[0]) ? short(outcomes[0].number) : text, range: text, outcomes };
    });
  const areWhole = numeric.every(({ number }) => Number.isInteger(number));
  const span = numeric.length && numeric.at(-1).number - numeric[0].number;
  const isEven = span > 0 && (byValue(numeric).length > MOST_LABELS || (areWhole && span < MOST_BARS));
  return [...(isEven ? evenBins(numeric, areWhole) : byValue(numeric)), ...byValue(others)];
}

function total(outcomes) {
  const sum = (end) => Math.min(outcomes.reduce((soFar, { row }) => soFar + row[end], 0), 1);
  const rounded = outcomes.length === 1 ? outcomes[0].row.rounded : sum("low") === 1 && "maybe";
  return { low: sum("low"), high: sum("high"), rounded };
}

function histogram(group, name, rows, column, isPartial, choose) {
  const all = bins(rows, column).map((bin) => ({ ...bin, ...total(bin.outcomes) }));
  const tallest = Math.max(...all.map(({ high }) => high));
  const longest = Math.max(...all.map(({ label }) => label.length));
  const stride = Math.ceil(all.length / Math.min(MOST_LABELS, CHARACTERS_PER_AXIS / (longest + 1)));
  const columns = all.map((bin, place) => {
    const chance = isPartial ? `at least ${formatBound(bin.rounded ? 0.9999 : bin.low, -1)}` : format(bin);
    const title = `${name} = ${visible(bin.range)}: ${chance}`;
    const onclick = bin.outcomes.length === 1 ? () => choose(bin.outcomes[0].row) : null;
    const label = el("span.tick", {}, place % stride === 0 && visible(bin.label));
    return el("div.bin", { title, role: "img", ariaLabel: title, onclick }, bar(bin, tallest), label);
  });
  const caption = el("figcaption", {}, el("strong", {}, name), group && ` for ${group}`);
  const scale = format({ ...all.find(({ high }) => high === tallest), low: tallest });
  return el("figure.histogram", {}, caption, el("span.scale", {}, scale), el("div.bins", {}, columns));
}

export function histograms({ columns, rows, distribution, isCut }, choose) {
  if (!distribution) return [];
  const keys = [...columns.keys()].filter((column) => !distribution.aggregates.includes(column));
  const groups = [...grouped(rows, (row) => JSON.stringify(keys.map((column) => row.terms[column]))).values()];
  // The groups with the most outcomes have the most to show.
  groups.sort((a, b) => b.length - a.length);
  const wanted = groups.flatMap((group) => distribution.aggregates.map((column) => [group, column]));
  const isPartial = isCut || distribution.hasLimit;
  const figures = wanted.slice(0, MOST_HISTOGRAMS).map(([group, column]) => {
    const title = keys.map((key) => visible(plain(group[0].terms[key]))).join(", ");
    return histogram(title, visible(columns[column]), group, column, isPartial, choose);
  });
  const remarks = [
    figures.length < wanted.length && `${figures.length} of ${counted(wanted.length, "distribution")} are drawn.`,
    isPartial && "Only the answers listed below count, so bars may be too low or missing.",
  ].filter(Boolean);
  return [figures, remarks.length > 0 && el("p.muted", {}, remarks.join(" "))];
}
