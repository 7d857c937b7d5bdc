// Builds the page from nodes. Nothing is ever parsed as HTML, so users' text stays text.

const LONGEST_TERM = 300;
// Control codes, and the characters that reorder a line.
const UNSAFE = /[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]/g;
const PREFIXED = /^<?([a-z][\w+.-]*:(?:[^\s"<>]*[:/#])?)([^\s"<>:/#]+)>?$/;
const XSD_NUMBER = /^"([\d.eE+-]+)"\^\^<http:\/\/www\.w3\.org\/2001\/XMLSchema#(?:integer|decimal|double)>$/;

export const $ = (id) => document.getElementById(id);

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

/** An element from a selector such as "span.badge", its properties, and those of its children that are not empty. */
export function el(selector, properties, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = Object.assign(document.createElement(tag), properties);
  element.classList.add(...classes);
  element.append(...present(children));
  return element;
}

export function fill(element, ...children) {
  element.replaceChildren(...present(children));
}

export function visible(text) {
  const short = text.length > LONGEST_TERM ? `${text.slice(0, LONGEST_TERM)}…` : text;
  return short.replace(UNSAFE, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

/** Names in a graph tend to share their beginnings, so those are dimmed. */
export function term(text) {
  if (text === null) return el("span.absent", { title: "No value" }, "—");
  const shown = visible(text);
  if (XSD_NUMBER.test(shown)) return el("span.term", { title: shown }, XSD_NUMBER.exec(shown)[1]);
  const [, prefix, name] = PREFIXED.exec(shown) ?? [];
  return prefix ? el("span.term", { title: shown }, el("span.prefix", {}, prefix), name) : el("span.term", {}, shown);
}

export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export function message({ message, detail, hint }, level = "note") {
  const lines = [detail, hint].map((line) => line && el("p", {}, line));
  return el(`div.message.${level}`, {}, el("strong", {}, sentence(message)), lines);
}

export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
