// How the page looks in each state.

import { isEmpty, newChat, titleOf } from "./chat.js";
import { h } from "./dom.js";
import { download } from "./export.js";
import * as change from "./state.js";
import { button, fileList, form, turnView } from "./turns.js";

/**
 * @typedef {import("./state.js").State} State
 * @typedef {import("./effects.js").Dispatch} Dispatch
 */

/**
 * @param {State} state
 * @param {Dispatch} dispatch
 */
export function view(state, dispatch) {
  const { turns, id } = state.chat;
  return [
    header(state, dispatch),
    chatList(state, dispatch),
    h("main", { key: id },
      h("div", { id: "log", role: "log" }, ...turns.map((turn) => turnView(state, turn, dispatch))),
      !turns.length && h("p", { id: "hint" }, "Attach a document, and ask about it.")),
    footer(state, dispatch),
  ];
}

/** @param {number} count */
function bytes(count) {
  const [size, unit] = count >= 1e9 ? [2 ** 30, "GiB"] : count >= 1e6 ? [2 ** 20, "MiB"] : [2 ** 10, "KiB"];
  return `${(count / size).toFixed(1)} ${unit}`;
}

/**
 * @param {State} state
 * @param {Dispatch} dispatch
 */
function header({ server, memory: [ours, stock], listOpen }, dispatch) {
  return h("header", {},
    button("Chats", () => dispatch(change.set({ listOpen: !listOpen })), { id: "toggle", "aria-expanded": String(listOpen) }),
    h("div", { id: "name" },
      h("h1", {}, "ripple-llama"),
      h("p", { id: "model" }, server && `${server.model}, up to ${server.context.toLocaleString()} tokens`)),
    stock > 0 && h("div", { id: "memory" },
      h("meter", { value: ours / stock, "aria-label": "The KV cache, as a share of llama.cpp's" }),
      h("p", { id: "bytes" }, `KV cache: ${bytes(ours)}. Stock llama.cpp: ${bytes(stock)}`)),
    button("New chat", () => dispatch(change.open(newChat()))));
}

/**
 * @param {State} state
 * @param {Dispatch} dispatch
 */
function chatList({ chat: current, others, editing, listOpen }, dispatch) {
  const item = (/** @type {import("./chat.js").Chat} */ chat) => {
    const [{ id }, title] = [chat, titleOf(chat)];
    const remove = () => confirm(`Delete “${title}” for good?`) && dispatch(change.remove(id));
    return h("li", { key: id, "aria-current": chat === current && "true" },
      editing === id
        ? form({}, (text) => dispatch(change.rename(id, text)), h("input", { name: "text", value: title, "aria-label": "The chat's title", autofocus: true }))
        : button(title, () => dispatch(change.open(chat)), { class: "title" }),
      chat === current && h("div", { class: "actions" },
        button("Rename", () => dispatch(change.set({ editing: id }))),
        button("Export", () => download(chat)),
        button("Delete", remove)));
  };
  const chats = [current, ...others].filter((chat) => !isEmpty(chat)).sort((a, b) => b.time - a.time);
  return h("nav", { "aria-label": "Chats", class: listOpen && "open" },
    h("ul", {}, ...chats.map(item)),
    h("p", {}, "Chats and their files are kept in this browser."));
}

/**
 * The server reports seldom, so this goes on from its last report at the speed so far.
 * @param {import("./state.js").Progress | undefined} progress
 * @param {number} now
 */
function reading(progress, now) {
  const bar = (/** @type {number | null} */ value, /** @type {string} */ text) =>
    h("div", { id: "reading" }, h("progress", { value, "aria-labelledby": "tokens" }), h("span", { id: "tokens" }, text));
  if (!progress) return bar(null, "Waiting for the model");
  const { total, cache, processed, time_ms, part, at } = progress;
  if (processed >= total && !part) return false;
  const rate = (processed - cache) / Math.max(time_ms, 1);
  const done = Math.min(Math.floor(processed + rate * (now - at)), total - 1);
  const seconds = Math.ceil((total - done) / rate / 1000);
  const left = rate > 0 ? `, about ${seconds < 90 ? `${seconds} s` : `${Math.round(seconds / 60)} min`} left` : "";
  const place = part ? `${part.subject} ${part.number} of ${part.count}` : `${done.toLocaleString()} of ${total.toLocaleString()} tokens`;
  return bar(done / total, `Reading: ${place}${left}`);
}

/**
 * @param {State} state
 * @param {Dispatch} dispatch
 */
function footer({ chat, job, lock, down, notices, now }, dispatch) {
  const notice = (/** @type {string} */ text) =>
    h("li", {}, h("span", {}, text), button("×", () => dispatch(change.dismiss(text)), { class: "close", "aria-label": "Dismiss" }));
  const onchange = (/** @type {{target: HTMLInputElement}} */ { target }) => {
    dispatch(change.attach([...(target.files ?? [])]));
    target.value = "";
  };
  const oninput = (/** @type {{target: HTMLTextAreaElement}} */ { target }) => dispatch(change.type(target.value));
  return h("footer", {},
    h("div", { id: "problems", role: "alert" }, h("ul", {}, ...notices.map(notice)), h("p", {}, lock || down)),
    lock && form({ id: "unlock" }, (key) => dispatch(change.useKey(key.trim())),
      h("input", { name: "text", type: "password", autocomplete: "off", placeholder: "The server's API key", "aria-label": "The server's API key", required: true, autofocus: true }),
      h("button", { class: "main" }, "Use key")),
    job && reading(job.progress, now),
    h("div", { id: "files" }, fileList(chat.files, dispatch)),
    form({ id: "ask" }, () => dispatch(change.send),
      h("input", { id: "file", type: "file", multiple: true, hidden: true, onchange }),
      button("Attach", () => document.getElementById("file")?.click()),
      h("textarea", { id: "question", rows: 1, placeholder: "Ask a question", "aria-label": "Your message", value: chat.draft, oninput, autofocus: true }),
      job && button("Stop", () => dispatch(change.stop)),
      h("button", { class: "main", disabled: job?.answers }, "Send")));
}
