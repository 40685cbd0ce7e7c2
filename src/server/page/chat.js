// A chat as it is stored, and as the model is given it.

/**
 * @typedef {import("./api.js").Message} Message
 * @typedef {{id: string, name: string, notice: string, blob?: Blob, text?: string, url?: string}} Attachment
 *   It has its `blob` until it has been opened, and then a document's `text` or a picture's data `url`.
 * @typedef {object} Turn
 * @property {string} id
 * @property {string} question
 * @property {Attachment[]} files
 * @property {string} reasoning
 * @property {string} answer
 * @property {string} note How it ended. Empty if it has not.
 * @property {string[]} notices
 * @property {import("./api.js").Source[]} sources
 * @property {boolean} dropped Whether it has had to make room, so that the model no longer sees it.
 * @typedef {object} Chat
 * @property {number} version
 * @property {string} id
 * @property {string} title Empty unless the user has given one.
 * @property {number} time Of its last question.
 * @property {Turn[]} turns
 * @property {string} draft
 * @property {Attachment[]} files Those that join the next question.
 */

export const VERSION = 1;
const TITLE_LETTERS = 60;

export function newId() {
  return crypto.getRandomValues(new BigUint64Array(2)).join("-");
}

/** @returns {Chat} */
export function newChat() {
  return { version: VERSION, id: newId(), title: "", time: Date.now(), turns: [], draft: "", files: [] };
}

/**
 * @param {string} question
 * @param {Attachment[]} files
 * @returns {Turn}
 */
export function newTurn(question, files) {
  return { id: newId(), question, files, reasoning: "", answer: "", note: "", notices: [], sources: [], dropped: false };
}

/** @param {Chat} chat */
export function isEmpty({ turns, draft, files }) {
  return !turns.length && !draft && !files.length;
}

/** @param {Chat} chat */
export function titleOf({ title, turns, files, draft }) {
  return title || [...(turns[0]?.question ?? files[0]?.name ?? draft)].slice(0, TITLE_LETTERS).join("");
}

/**
 * Those that the model still sees.
 * @param {Turn[]} turns
 */
export function seen(turns) {
  return turns.filter((turn) => !turn.dropped);
}

/**
 * Files come first in a message, under their names, as in `chat`.
 * @param {Turn[]} turns The last is the one to answer.
 * @returns {Message[]}
 */
export function messagesOf(turns) {
  const part = (/** @type {Attachment} */ { name, text, url }) =>
    url ? { type: "image_url", image_url: { url } } : { type: "document", title: name, source: { type: "text", data: text } };
  const pair = (/** @type {Turn} */ { question, files, answer }) => [
    { role: "user", content: files.length ? [...files.map(part), { type: "text", text: question }] : question },
    { role: "assistant", content: answer },
  ];
  return seen(turns).flatMap(pair).slice(0, -1);
}
