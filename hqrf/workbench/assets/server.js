// Asking the server.

import { say } from "../../review/assets/dom.js";

const GONE = `hqrf does not answer. If it has stopped, run 'hqrf open' again with --port ${location.port}, and open its new address in another tab.`;
const FORBIDDEN = "hqrf was started anew. Open the address that it printed in another tab.";

export class Refusal extends Error {
  /** @param {string} message @param {boolean} isTemporary Whether the same may succeed later. */
  constructor(message, isTemporary) {
    super(message);
    this.isTemporary = isTemporary;
  }
}

/** @param {string} request @param {object} body */
export async function askBytes(request, body = {}) {
  const text = JSON.stringify(body);
  let [status, content] = [0, new Blob()];
  try {
    // A small request is delivered even if the tab is closed at once.
    const response = await fetch(`api/${request}`, {
      method: "POST",
      body: text,
      keepalive: text.length < 30_000,
    });
    [status, content] = [response.status, await response.blob()];
  } catch {
    throw new Refusal(GONE, true);
  }
  if (status === 403) throw new Refusal(FORBIDDEN, true);
  if (status !== 200) throw new Refusal(await content.text(), status === 507);
  return content;
}

/** @param {string} request @param {object} body */
export async function ask(request, body = {}) {
  return JSON.parse(await (await askBytes(request, body)).text());
}

/** Show why the server refused. Any other error is a fault of the page. @param {unknown} error */
export function explain(error) {
  if (!(error instanceof Refusal)) throw error;
  say(error.message);
}
