// A probability is { low, high }, and is exact if the two agree. Rounding never makes it look certain or exact.
// A 0 or a 1 also has `rounded`, as "yes" or "maybe", unless it is known to be just that.

import { el } from "./dom.js";

const DIGITS = 4;
const ROUNDINGS = { yes: ", but not quite", maybe: ". Choose the answer to see whether it is certain." };

const spelled = (number) => (number && Math.abs(number) < 1e-4 ? number.toExponential() : String(number));

export function formatNumber(number) {
  const rounded = Number(number.toPrecision(DIGITS));
  if (Math.abs(rounded) === 1 && Math.abs(number) < 1) return number > 0 ? ">0.9999" : "<-0.9999";
  return spelled(rounded);
}

/** Rounded outwards, so that it is still a bound. */
export function formatBound(bound, outwards) {
  const rounded = Number(bound.toPrecision(DIGITS));
  if ((rounded - bound) * outwards >= 0) return spelled(rounded);
  const step = 10 ** (Number(bound.toExponential().split("e")[1]) - DIGITS + 1);
  return spelled(Number((rounded + outwards * step).toPrecision(DIGITS)));
}

export function format({ low, high, rounded }) {
  if (rounded) return rounded === "maybe" ? `≈${low}` : low ? ">0.9999" : ">0";
  return low === high ? formatNumber(low) : `${formatBound(low, -1)} – ${formatBound(high, 1)}`;
}

export function figure(probability) {
  const { low, high, rounded } = probability;
  const exact = `${low}, to within 1e-9${ROUNDINGS[rounded] ?? ""}`;
  const title = low === high ? exact : `Not exact: proven to be between ${low} and ${high}`;
  return el(low === high ? "span.figure" : "span.figure.bounded", { title }, format(probability));
}

/** Solid as far as the probability surely reaches, and hatched as far as it may. */
export function bar({ low, high }, scale = 1) {
  const element = el("span.bar", { ariaHidden: "true" }, el("span.sure"), high > low && el("span.range"));
  element.style.setProperty("--sure", `${(100 * low) / scale}%`);
  element.style.setProperty("--range", `${(100 * (high - low)) / scale}%`);
  return element;
}

export const exactly = (prob) => ({ low: prob, high: prob });
