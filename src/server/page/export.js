// Taking text out of the page: a chat as a file, and an answer to the clipboard.

import { titleOf } from "./chat.js";

/**
 * As one line in which Markdown finds no marks.
 * @param {string} text
 */
function plain(text) {
  return text.replace(/\s+/g, " ").replace(/[\\`*_[\]<>#|~&]/g, "\\$&");
}

/**
 * Questions and answers are Markdown already. Of a file there is only its name.
 * @param {import("./chat.js").Chat} chat
 */
export function download(chat) {
  const blocks = chat.turns.flatMap(({ question, files, answer, sources }) => [
    "## Question",
    ...files.map(({ name }) => `Attached: ${plain(name)}`),
    question,
    "## Answer",
    answer,
    ...sources.map(({ text, file, place }) => `> ${plain(`${file ? `${file}, ${place}` : "Your message"}: ${text}`)}`),
  ]);
  const href = URL.createObjectURL(new Blob([[`# ${plain(titleOf(chat))}`, ...blocks].join("\n\n"), "\n"], { type: "text/markdown" }));
  Object.assign(document.createElement("a"), { href, download: `${titleOf(chat)}.md` }).click();
  URL.revokeObjectURL(href);
}

/**
 * `navigator.clipboard` is missing from a page that comes from another machine without TLS.
 * @param {string} text
 */
export function copy(text) {
  const fill = (/** @type {ClipboardEvent} */ event) => {
    event.clipboardData?.setData("text/plain", text);
    event.preventDefault();
  };
  document.addEventListener("copy", fill);
  const isCopied = document.execCommand("copy");
  document.removeEventListener("copy", fill);
  return isCopied;
}
