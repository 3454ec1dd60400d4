// Asking the server.

const PATIENCE_MS = 5000;

/** An answer with an error status, as opposed to none at all. */
export class Refusal extends Error {}

export async function ask(route, query) {
  const options = { signal: AbortSignal.timeout(PATIENCE_MS) };
  const response = await fetch(`api/${route}?${new URLSearchParams(query)}`, options);
  if (!response.ok) throw new Refusal((await response.text()).trim());
  return response.json();
}

export const causeOf = (error) => (error instanceof Refusal ? error.message : "The server does not answer.");

export function floats(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  return new Float32Array(bytes.buffer);
}
