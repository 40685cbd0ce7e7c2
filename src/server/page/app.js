// The one owner of the page's state. The document, the requests and the stored chats all follow from it.

import { render } from "./dom.js";
import { failure, wanted } from "./effects.js";
import * as change from "./state.js";
import { Storage } from "./storage.js";
import { view } from "./view.js";

/** The reader follows an answer while this near its end, in pixels. */
const NEAR_END = 60;

const unkept = (/** @type {unknown} */ error) => change.notify(`This browser cannot keep your chats (${error}). Export those that you need.`);
/** @type {Map<string, AbortController>} */
const running = new Map();
const storage = new Storage((id, chat) => dispatch(change.sync(id, chat)), (error) => dispatch(unkept(error)));
const begin = (/** @type {change.Chat[]} */ chats) => change.first(chats, sessionStorage.getItem("chat"), sessionStorage.getItem("key") ?? "");
let state = await storage.load().then(begin, (error) => unkept(error)(begin([])));

/** @type {import("./effects.js").Dispatch} */
function dispatch(next) {
  const before = state;
  state = next(state);
  sessionStorage.setItem("chat", state.chat.id);
  sessionStorage.setItem("key", state.key);
  storage.keep([state.chat, ...state.others]);
  show(before);
  run();
}

/** @param {change.State} before */
function show(before) {
  const [old, focused] = [document.querySelector("main"), document.activeElement];
  const follows = !old || old.scrollHeight - old.scrollTop - old.clientHeight < NEAR_END;
  render(document.body, view(state, dispatch));
  const main = document.querySelector("main");
  const hasAsked = state.job?.answers && state.job.id !== before.job?.id;
  if (main && (follows || main !== old || hasAsked)) main.scrollTop = main.scrollHeight;
  const isLost = !focused?.isConnected || focused.matches(":disabled");
  if (isLost && document.activeElement?.matches("body, :disabled")) document.getElementById("question")?.focus();
}

function run() {
  const effects = wanted(state);
  for (const [name, controller] of running) {
    if (effects.has(name)) continue;
    controller.abort();
    running.delete(name);
  }
  for (const [name, effect] of effects) {
    if (running.has(name)) continue;
    const controller = new AbortController();
    running.set(name, controller);
    // It is heard only after this call, and only while it is wanted.
    const heard = (/** @type {change.Change} */ next) => queueMicrotask(() => controller.signal.aborted || dispatch(next));
    effect(heard, controller.signal).catch((error) => heard(failure(error)));
  }
}

document.addEventListener("keydown", ({ key, isComposing }) => {
  if (key !== "Escape" || isComposing) return;
  dispatch(state.editing || state.listOpen ? change.set({ editing: "", listOpen: false }) : change.stop);
});
document.addEventListener("dragover", (event) => event.preventDefault());
document.addEventListener("drop", (event) => {
  const files = [...(event.dataTransfer?.files ?? [])];
  if (!files.length) return;
  event.preventDefault();
  dispatch(change.attach(files));
});
dispatch((same) => same);
