// How the questions and answers of a chat look.

import { h } from "./dom.js";
import { copy } from "./export.js";
import * as change from "./state.js";

/**
 * @typedef {import("./state.js").State} State
 * @typedef {import("./chat.js").Turn} Turn
 * @typedef {import("./effects.js").Dispatch} Dispatch
 */

/**
 * @param {string} text
 * @param {() => void} onclick
 * @param {Record<string, unknown>} [props]
 */
export function button(text, onclick, props) {
  return h("button", { type: "button", onclick, ...props }, text);
}

/**
 * A form whose one field is handed to `submit`. Enter submits it, and Shift+Enter begins a line.
 * @param {Record<string, unknown>} props
 * @param {(text: string) => void} submit
 * @param {(import("./dom.js").Child | false | null)[]} children
 */
export function form(props, submit, ...children) {
  const onsubmit = (/** @type {Event & {target: HTMLFormElement}} */ event) => {
    event.preventDefault();
    submit(String(new FormData(event.target).get("text")));
  };
  const onkeydown = (/** @type {KeyboardEvent} */ event) => {
    if (event.key !== "Enter" || event.shiftKey || event.isComposing || !(event.target instanceof HTMLTextAreaElement)) return;
    event.preventDefault();
    event.target.form?.requestSubmit();
  };
  return h("form", { onsubmit, onkeydown, ...props }, ...children);
}

/**
 * @param {import("./chat.js").Attachment[]} files
 * @param {Dispatch} [dispatch] If they can be removed.
 */
export function fileList(files, dispatch) {
  const item = (/** @type {import("./chat.js").Attachment} */ { id, name, notice, url, blob }) =>
    h("li", { key: id, "aria-busy": blob && "true" },
      url && h("img", { src: url, alt: "" }),
      h("span", {}, h("span", { class: "name" }, name), notice && h("small", {}, `${notice}.`)),
      dispatch && button("×", () => dispatch(change.detach(id)), { class: "close", "aria-label": `Remove ${name}` }));
  return files.length > 0 && h("ul", { class: "files" }, ...files.map(item));
}

/**
 * @param {State} state
 * @param {string} name
 * @param {string} text
 * @param {boolean} isGrowing It is then soon rendered again.
 */
function markdown({ rendered }, name, text, isGrowing) {
  const known = rendered[name];
  return ((isGrowing || known?.text === text) && known?.view) || h("div", { class: "text plain" }, text);
}

/**
 * @param {State} state
 * @param {Turn} turn
 * @param {Dispatch} dispatch
 */
export function turnView(state, turn, dispatch) {
  const [isBusy, isLast] = [Boolean(state.job?.answers), turn === state.chat.turns.at(-1)];
  const isOpen = isBusy && isLast;
  const editor = () =>
    form({ class: "edit" }, (text) => dispatch(change.askAgain(turn, text)),
      h("textarea", { name: "text", "aria-label": "The question", autofocus: true }, turn.question),
      button("Cancel", () => dispatch(change.set({ editing: "" }))),
      h("button", { class: "main", disabled: isBusy }, "Ask"));
  const quote = (/** @type {import("./api.js").Source} */ { text, file, place }) =>
    h("blockquote", {}, text, h("cite", {}, file ? `${file}, ${place}` : "your message"));
  const copyIt = () => dispatch(copy(turn.answer) ? change.set({ copied: turn.id }) : change.notify("The browser would not copy that. Select it, and copy it yourself."));
  return h("section", { key: turn.id, class: turn.dropped && "dropped" },
    state.editing === turn.id
      ? editor()
      : h("article", { class: "user" }, fileList(turn.files), markdown(state, `question ${turn.id}`, turn.question, false)),
    h("article", { class: "assistant", "aria-busy": isOpen && "true" },
      turn.reasoning && h("details", { class: "reasoning" }, h("summary", {}, "Reasoning"), h("p", {}, turn.reasoning)),
      markdown(state, `answer ${turn.id}`, turn.answer, !state.down && !state.lock),
      turn.sources.length > 0 && h("details", { class: "sources", open: true }, h("summary", {}, "Sources"), ...turn.sources.map(quote)),
      turn.notices.length > 0 && h("p", { class: "notices" }, turn.notices.map((text) => `Note: ${text}.`).join("\n")),
      !isOpen && h("p", { class: "note" }, turn.note || "Not finished.", turn.dropped && " The model no longer sees this turn."),
      !isOpen && h("div", { class: "actions" },
        button(state.copied === turn.id ? "Copied" : "Copy", copyIt, { disabled: !turn.answer }),
        button("Edit question", () => dispatch(change.set({ editing: turn.id })), { disabled: isBusy }),
        isLast && button("Another answer", () => dispatch(change.askAgain(turn, turn.question))))));
}
