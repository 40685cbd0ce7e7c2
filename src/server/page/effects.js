// The requests that follow from the state. None is started or stopped by hand: one runs for as long as the
// state calls for it, and is heard no more once it does not.

import * as api from "./api.js";
import { messagesOf, newTurn } from "./chat.js";
import { h, parse } from "./dom.js";
import * as change from "./state.js";

/**
 * @typedef {import("./state.js").State} State
 * @typedef {import("./chat.js").Attachment} Attachment
 * @typedef {(change: change.Change) => void} Dispatch
 * @typedef {(dispatch: Dispatch, signal: AbortSignal) => Promise<void>} Effect
 */

const TICK_MS = 500;
/** A request stays far below the server's limit. */
const MOST_TEXTS = 50;

/**
 * @param {State} state
 * @returns {Map<string, Effect>} Those with the same name are the same.
 */
export function wanted(state) {
  const { chat, job, key, lock, down, server } = state;
  /** @type {Map<string, Effect>} */
  const effects = new Map();
  if (lock) return effects;
  effects.set(`visit ${state.visit} ${down}`, visit(key, Boolean(down)));
  if (down || !server) return effects;

  const asked = job?.answers ? chat.turns : [...chat.turns, newTurn("", chat.files)];
  const unopened = [...(chat.turns.at(-1)?.files ?? []), ...chat.files].find((file) => file.blob);
  if (unopened) effects.set(`open ${unopened.id}`, open(key, unopened, server.sees));
  if (job && !asked.at(-1)?.files.some((file) => file.blob)) {
    // Asked again, it is to give another answer, even where the server has a seed.
    const fields = job.answers ? job.replaces && { seed: Date.now() % 2 ** 31 } : { max_tokens: 0 };
    effects.set(`job ${job.id}`, async (dispatch, signal) => {
      for await (const event of api.answer(key, { messages: messagesOf(asked), ...fields }, signal)) dispatch(change.hear(event));
    });
  }
  if (job) effects.set(`tick ${job.id}`, tick(key));

  const texts = chat.turns.flatMap(({ id, question, answer }) => [[`question ${id}`, question], [`answer ${id}`, answer]]);
  const stale = texts.filter(([name, text]) => text !== (state.rendered[name]?.text ?? "")).slice(-MOST_TEXTS);
  // Its name is what has been rendered, so the next starts when this one is done, with all the text that has come by then.
  if (stale.length) effects.set(`markdown ${chat.id} ${Object.entries(state.rendered).map(([name, { text }]) => name + text.length)}`, markdown(key, stale));
  return effects;
}

/** @param {unknown} error */
export function failure(error) {
  const kind = error instanceof api.KeyNeeded ? "lock" : error instanceof api.Down ? "down" : "notice";
  return change.fail({ text: error instanceof Error ? error.message : String(error), kind });
}

/** @param {number} ms */
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** @type {(key: string, isDown: boolean) => Effect} Asks the server about itself. One that is down is tried until it is back. */
const visit = (key, isDown) => async (dispatch, signal) => {
  while (!signal.aborted) {
    if (isDown) await pause(4 * TICK_MS);
    try {
      const [server, memory] = await Promise.all([api.properties(key), api.memory(key)]);
      return dispatch(change.set({ server, memory, down: "" }));
    } catch (error) {
      if (!(isDown && error instanceof api.Down)) throw error;
    }
  }
};

/** @type {(key: string) => Effect} Moves the progress on, and the memory in use. */
const tick = (key) => async (dispatch, signal) => {
  while (!signal.aborted) {
    await pause(TICK_MS);
    const memory = await api.memory(key).catch(() => null);
    dispatch(change.set({ now: Date.now(), ...(memory && { memory }) }));
  }
};

/** @type {(key: string, file: Attachment, sees: boolean) => Effect} */
const open = (key, file, sees) => async (dispatch) => {
  const { blob = new Blob(), ...rest } = file;
  try {
    if (blob.type.startsWith("image/") && blob.type !== "image/svg+xml") {
      if (!sees) throw new Error("this model cannot see pictures");
      return dispatch(change.opened({ ...rest, url: await dataUrl(blob) }));
    }
    // The browser takes a file that has gone, or a folder, for a server that has.
    await blob.slice(0, 1).arrayBuffer();
    if (blob.size > 16 << 20) throw new Error("the page takes files of up to 16 MiB");
    const { text, notice } = await api.textOf(key, blob);
    if (!text.trim()) throw new Error("the file is empty");
    dispatch(change.opened({ ...rest, text, notice }));
  } catch (error) {
    if (error instanceof api.Down || error instanceof api.KeyNeeded) throw error;
    dispatch(change.refused(file, error instanceof Error ? error.message : String(error)));
  }
};

/**
 * @param {Blob} blob
 * @returns {Promise<string>}
 */
function dataUrl(blob) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(String(reader.result));
    reader.onerror = () => reject(reader.error);
    reader.readAsDataURL(blob);
  });
}

/** @type {(key: string, texts: string[][]) => Effect} A text that cannot be rendered is shown as it is. */
const markdown = (key, texts) => async (dispatch) => {
  const pages = await api.markdown(key, texts.map(([, text]) => text)).catch(() => null);
  const entry = (/** @type {string[]} */ [name, text], /** @type {number} */ index) =>
    [name, { text, view: pages ? h("div", { class: "text" }, ...parse(pages[index])) : undefined }];
  dispatch((state) => ({ ...state, rendered: { ...state.rendered, ...Object.fromEntries(texts.map(entry)) } }));
};
