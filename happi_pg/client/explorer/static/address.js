// The state of the page lives in its address, after the #, where its length is no concern of the server's.
// It is a view, or a query that is SPARQL if it has a graph; and then a threshold and the chosen answer.

export const read = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

const spelled = (state) => `#${new URLSearchParams(Object.entries(state).filter(([, value]) => value))}`;

/** A step that the Back button undoes, unless it leaves a page that had no state. */
export function visit(state) {
  const next = new URL(spelled(state), location);
  next.searchParams.delete("held");
  if (next.href !== location.href) history[location.hash ? "pushState" : "replaceState"](null, "", next);
}

export function amend(changes) {
  history.replaceState(null, "", spelled({ ...read(), ...changes }));
}

/** Whether this step of the history was reached without the token, as locked.js describes. */
export const isHeld = () => new URLSearchParams(location.search).has("held");
