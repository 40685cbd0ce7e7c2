// The page's requests to its server.

/**
 * @typedef {{role: string, content: string | object[]}} Message
 * @typedef {{text: string, weight: number, file?: string, place?: string}} Source
 * @typedef {{subject: string, number: number, count: number}} Part
 * @typedef {{total: number, cache: number, processed: number, time_ms: number, part?: Part}} Progress
 * @typedef {{cache_n: number, prompt_n: number, predicted_n: number, predicted_per_second: number}} Timings
 * @typedef {{cut: boolean, timings: Timings, parts: number | null, sources: Source[], notices: string[], dropped: number[]}} End
 * @typedef {{progress?: Progress, reasoning?: string, text?: string, end?: End}} Event It has one of these.
 * @typedef {{model: string, context: number, sees: boolean}} Properties
 */

/** The server has not taken the key. */
export class KeyNeeded extends Error {}
/** The server cannot be reached, or has gone away. */
export class Down extends Error {}

/**
 * @param {string} key
 * @param {string} path
 * @param {BodyInit} [body]
 * @param {AbortSignal} [signal]
 */
async function request(key, path, body, signal) {
  // A header is bytes, and those of a key are UTF-8.
  const bytes = new TextEncoder().encode(key.replace(/\p{Cc}/gu, ""));
  const headers = { "X-Api-Key": String.fromCharCode(...bytes) };
  const options = body ? { method: "POST", headers, body, signal } : { headers };
  const response = await fetch(path, options).catch(() => {
    throw new Down("The server does not answer. Is it still running?");
  });
  if (response.status === 401) throw new KeyNeeded(key ? "That is not the server's API key." : "This server needs its API key.");
  if (response.ok) return response;
  const refusal = await response.json().catch(() => null);
  throw refusal?.error ? new Error(refusal.error.message) : new Down(`The server answered with the status ${response.status}.`);
}

/**
 * @param {string} key
 * @returns {Promise<Properties>}
 */
export async function properties(key) {
  const { model_alias, default_generation_settings, modalities } = await (await request(key, "props")).json();
  return { model: model_alias, context: default_generation_settings.n_ctx, sees: modalities.vision };
}

/**
 * The bytes of the KV cache, and of llama.cpp's own.
 * @param {string} key
 */
export async function memory(key) {
  const text = await (await request(key, "metrics")).text();
  return ["cache", "stock_cache"].map((name) => Number(text.match(`\nripple:${name}_bytes (.*)`)?.[1]));
}

/**
 * @param {string} key
 * @param {Blob} file
 * @returns {Promise<{text: string, notice: string}>}
 */
export async function textOf(key, file) {
  return (await request(key, "page/text", file)).json();
}

/**
 * The server escapes all HTML that the texts have.
 * @param {string} key
 * @param {string[]} texts
 * @returns {Promise<string[]>}
 */
export async function markdown(key, texts) {
  return (await request(key, "page/markdown", JSON.stringify({ texts: texts.map(wellFormed) }))).json();
}

/**
 * JSON may not have half of a character.
 * @param {string} text
 */
function wellFormed(text) {
  return text.replace(/\p{Cs}/gu, "\uFFFD");
}

/**
 * @param {string} key
 * @param {{messages: Message[], max_tokens?: number, seed?: number}} fields
 * @param {AbortSignal} signal
 * @returns {AsyncGenerator<Event>} The last has `end`.
 */
export async function* answer(key, fields, signal) {
  const response = await request(key, "page/answer", JSON.stringify(fields), signal);
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let next; (next = await reader?.read().catch(() => {})) && !next.done; ) {
    const lines = (rest + next.value).split("\n");
    rest = lines.pop() ?? "";
    for (const line of lines.filter((line) => line.startsWith("data: "))) {
      const event = JSON.parse(line.slice("data: ".length));
      if (event.error) throw new Error(event.error);
      yield event;
      if (event.end) return;
    }
  }
  throw new Down("The server went away before it was done.");
}
