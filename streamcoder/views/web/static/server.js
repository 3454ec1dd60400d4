// Makes the page's requests to the server, and unpacks the samples in its answers.

const PATIENCE_MS = 5000; // after which a request is given up

/** An answer with an error status, as opposed to none at all. Its message is the server's. */
export class Refusal extends Error {}

/** The JSON answer of `api/<route>` to the fields of `query`. Throws if it is refused, or does not come. */
export async function ask(route, query) {
  const options = { signal: AbortSignal.timeout(PATIENCE_MS) };
  const response = await fetch(`api/${route}?${new URLSearchParams(query)}`, options);
  if (!response.ok) {
    const reason = await response.text();
    throw new Refusal(reason.trim());
  }
  return response.json();
}

/** A sentence for the user about an error that `ask` threw. */
export function causeOf(error) {
  if (error instanceof Refusal) return error.message;
  return "The server does not answer.";
}

/** The samples that the server sends as 32-bit floats in `base64`. */
export function floats(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  return new Float32Array(bytes.buffer);
}
