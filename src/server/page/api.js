// The page's requests to its server.

/**
 * @typedef {{role: string, content: string | object[]}} Message
 * @typedef {{text: string, weight: number, file?: string, place?: string}} Source
 * @typedef {{total: number, processed: number}} Progress
 * @typedef {{cache_n: number, prompt_n: number, predicted_n: number, predicted_per_second: number}} Timings
 * @typedef {{delta: {content?: string, reasoning_content?: string}, finish_reason: string | null, sources?: Source[]}} Choice
 * @typedef {{choices: Choice[], prompt_progress?: Progress, timings?: Timings}} Chunk
 * @typedef {{model_alias: string, sources: boolean, default_generation_settings: {n_ctx: number}}} Properties
 */

export class KeyNeeded extends Error {}

/** @param {string} key */
export function setKey(key) {
  sessionStorage.setItem("key", key);
}

/**
 * @param {string} path
 * @param {BodyInit} [body]
 * @param {AbortSignal} [signal]
 */
async function request(path, body, signal) {
  const headers = { "X-Api-Key": sessionStorage.getItem("key") ?? "" };
  const options = body ? { method: "POST", headers, body, signal } : { headers };
  const response = await fetch(path, options).catch((error) => {
    throw signal?.aborted ? error : new Error("The server does not answer. Is it still running?");
  });
  if (response.status === 401) throw new KeyNeeded("This server needs its API key.");
  if (!response.ok) throw new Error((await response.json()).error.message);
  return response;
}

/** @returns {Promise<Properties>} */
export async function properties() {
  return (await request("props")).json();
}

/** The bytes of the KV cache, and of llama.cpp's own. */
export async function memory() {
  const text = await (await request("metrics")).text();
  return ["cache", "stock_cache"].map((name) => Number(text.match(`\nripple:${name}_bytes (.*)`)?.[1]));
}

/**
 * @param {Blob} file
 * @returns {Promise<{text: string, notice: string}>}
 */
export async function textOf(file) {
  return (await request("page/text", file)).json();
}

/**
 * The server escapes all HTML that `text` has.
 * @param {string} text
 * @returns {Promise<string>}
 */
export async function markdown(text) {
  return (await (await request("page/markdown", JSON.stringify({ text }))).json()).html;
}

/**
 * @param {Message[]} messages
 * @param {object} fields
 * @param {AbortSignal} signal
 * @returns {AsyncGenerator<Chunk>}
 */
export async function* complete(messages, fields, signal) {
  const body = JSON.stringify({ messages, stream: true, return_progress: true, ...fields });
  const response = await request("v1/chat/completions", body, signal);
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let next; (next = await reader?.read()) && !next.done; ) {
    const lines = (rest + next.value).split("\n");
    rest = lines.pop() ?? "";
    for (const line of lines.filter((line) => line.startsWith("data: "))) {
      if (line === "data: [DONE]") return;
      const chunk = JSON.parse(line.slice("data: ".length));
      if (chunk.error) throw new Error(chunk.error.message);
      yield chunk;
    }
  }
  throw new Error("The server hung up in the middle of the answer.");
}
