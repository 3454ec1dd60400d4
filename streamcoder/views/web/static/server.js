// Makes the page's requests to the server, and unpacks the samples in its answers.

const PATIENCE_MS = 5000; // after which a request is given up
const POSTING_MS = 30000;

export const NO_ANSWER = "The server does not answer.";

/** An answer with an error `status`, as opposed to none at all. Its message is the server's. */
export class Refusal extends Error {}

/** The JSON answer of `api/<route>` to the fields of `query`. Throws if it is refused, or does not come. */
export function ask(route, query) {
  return request(`api/${route}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
}

/** The same, for a route that changes something. */
export function post(route, fields) {
  return request(`api/${route}`, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(fields),
    signal: AbortSignal.timeout(POSTING_MS),
  });
}

async function request(address, options) {
  const response = await fetch(address, options);
  if (!response.ok) {
    const reason = await response.text();
    throw Object.assign(new Refusal(reason.trim()), { status: response.status });
  }
  return response.json();
}

/** A sentence for the user about an error that `ask` or `post` threw. */
export function causeOf(error) {
  if (error instanceof Refusal) return error.message;
  return NO_ANSWER;
}

/** The samples that the server sends as 32-bit floats in `base64`. */
export function floats(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  return new Float32Array(bytes.buffer);
}
