// Requests to the explorer. Aborting one makes it cancel the statement in the database.

import { $ } from "./dom.js";

const token = new URLSearchParams(location.search).get("token");
const headers = { Authorization: `Bearer ${token}` };
localStorage.setItem("token", token);

export const connection = new EventTarget();

export class Failure extends Error {
  constructor(fields) {
    super(fields.message);
    Object.assign(this, fields);
  }
}

function outage(message, detail) {
  $("offline").textContent = `${message} ${detail}`;
  $("offline").hidden = false;
  return new Failure({ message, detail, isOutage: true });
}

export const isOffline = () => !$("offline").hidden;

/** Parameters are an object or a list of pairs. Those without a value are left out. */
export async function request(name, parameters = {}, signal = undefined) {
  const pairs = Array.isArray(parameters) ? parameters : Object.entries(parameters);
  const body = new URLSearchParams(pairs.filter(([, value]) => value != null));
  let response;
  try {
    response = await fetch(`api/${name}`, { method: "POST", body, signal, headers });
  } catch (error) {
    if (signal?.aborted) throw error;
    throw outage("The explorer has stopped.", "Run “happi ui” again, and open the address that it prints.");
  }
  if (response.status === 401) {
    throw outage("The explorer has a new token.", "Open the address that “happi ui” printed.");
  }
  const unexpected = { message: `the explorer failed with status ${response.status}`, hint: "Its terminal says why." };
  const failure = response.ok ? null : await response.json().catch(() => unexpected);
  signal?.throwIfAborted();
  if (response.status === 503) {
    throw outage("The connection to the database is lost.", `Trying again. (${failure.detail})`);
  }
  if (isOffline()) {
    $("offline").hidden = true;
    connection.dispatchEvent(new Event("restored"));
  }
  if (failure) throw new Failure(failure);
  return response;
}

export const ask = async (...given) => (await request(...given)).json();

/** A line of work in which each new piece replaces the one before. */
export class Latest {
  #controller = new AbortController();

  start() {
    this.stop();
    this.#controller = new AbortController();
    return this.#controller.signal;
  }

  stop() {
    this.#controller.abort();
  }
}

export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
