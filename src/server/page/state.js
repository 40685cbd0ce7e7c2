// All that the page knows, and every way in which that can change. Nothing here waits, or touches the document.

import { isEmpty, newChat, newId, newTurn, seen, titleOf } from "./chat.js";

/**
 * @typedef {import("./chat.js").Chat} Chat
 * @typedef {import("./chat.js").Turn} Turn
 * @typedef {import("./chat.js").Attachment} Attachment
 * @typedef {import("./api.js").Progress & {at: number}} Progress With the time at which it came.
 * @typedef {object} Job What the model is to do for the open chat. There is one at most.
 * @property {string} id
 * @property {boolean} answers Whether it answers the last turn. Otherwise it reads the files that wait.
 * @property {Turn} [replaces] What comes back if nothing comes of it.
 * @property {Progress} [progress]
 * @typedef {{text: string, view?: import("./dom.js").View}} Rendered Without a view, the server could not render it.
 * @typedef {object} State
 * @property {Chat} chat The open one.
 * @property {Chat[]} others
 * @property {Job | null} job
 * @property {string} key
 * @property {string} lock Why a key is asked for, if it is.
 * @property {string} visit Changes when the server is to be asked about itself again.
 * @property {import("./api.js").Properties | null} server
 * @property {number[]} memory
 * @property {string[]} notices They stay until they are dismissed.
 * @property {string} down Why the server cannot be reached, until it can.
 * @property {Record<string, Rendered>} rendered The Markdown of the open chat's turns.
 * @property {string} editing The turn or the chat whose text or title is being changed.
 * @property {string} copied The turn whose answer was copied last.
 * @property {boolean} listOpen On a narrow screen.
 * @property {number} now
 * @typedef {(state: State) => State} Change
 */

/**
 * @param {Chat[]} chats
 * @param {string | null} open
 * @param {string} key
 * @returns {State}
 */
export function first(chats, open, key) {
  const [chat, others] = [chats.find(({ id }) => id === open) ?? newChat(), chats.filter(({ id }) => id !== open)];
  const idle = { job: null, lock: "", server: null, memory: [], notices: [], down: "", rendered: {}, editing: "", copied: "" };
  return { ...idle, chat, others, key, visit: newId(), listOpen: false, now: Date.now() };
}

/** @type {(fields: Partial<State>) => Change} */
export const set = (fields) => (state) => ({ ...state, ...fields });

/** @type {(state: State, fields: Partial<Chat>) => State} */
const inChat = (state, fields) => ({ ...state, chat: { ...state.chat, ...fields } });

/** @type {(state: State, change: (turn: Turn) => Partial<Turn>) => State} */
function inLastTurn(state, change) {
  const { turns } = state.chat;
  return inChat(state, { turns: turns.map((turn) => (turn === turns.at(-1) ? { ...turn, ...change(turn) } : turn)) });
}

/** @type {(text: string) => Change} */
export const notify = (text) => (state) => ({ ...state, notices: [...new Set([...state.notices, text])] });

/** @type {(text: string) => Change} */
export const dismiss = (text) => (state) => ({ ...state, notices: state.notices.filter((other) => other !== text) });

/** @type {(draft: string) => Change} */
export const type = (draft) => (state) => inChat(state, { draft });

/** @type {(key: string) => Change} */
export const useKey = (key) => (state) => ({ ...state, key, lock: "", visit: newId() });

// Jobs.

/** @type {(state: State, turns: Turn[], replaces?: Turn) => State} */
function ask(state, turns, replaces) {
  const job = { id: newId(), answers: true, replaces };
  return { ...inChat(state, { turns, time: Date.now() }), job, down: "", editing: "" };
}

/** @type {Change} Has the files that wait read, unless there is an answer to give first. */
function read(state) {
  return state.job?.answers ? state : { ...state, job: state.chat.files.length ? { id: newId(), answers: false } : null };
}

/** @type {Change} */
export function send(state) {
  const { draft, files, turns } = state.chat;
  const isOpening = turns.at(-1)?.files.some((file) => file.blob);
  if (state.job?.answers || isOpening || !draft.trim()) return state;
  return ask(inChat(state, { draft: "", files: [] }), [...turns, newTurn(draft.trim(), files)]);
}

/** @type {(turn: Turn, question: string) => Change} Asks it again. A turn that others follow goes on in a copy of the chat. */
export const askAgain = (turn, question) => (state) => {
  const { turns } = state.chat;
  if (state.job?.answers || !question.trim() || !turns.includes(turn)) return state;
  const asked = [...turns.slice(0, turns.indexOf(turn)), newTurn(question.trim(), turn.files)];
  if (turn === turns.at(-1)) return ask(state, asked, turn);
  return ask(open({ ...newChat(), title: `${titleOf(state.chat)} (edited)` })(state), asked);
};

/** @type {(note: string) => Change} Ends the job early. A question of which nothing has come goes back to be sent again. */
const abandon = (note) => (state) => {
  const { job, chat } = state;
  const [turn, idle] = [chat.turns.at(-1), { ...state, job: null }];
  if (!job?.answers || !turn) return idle;
  if (turn.answer || turn.reasoning) return inLastTurn(idle, () => ({ note }));
  const { replaces } = job;
  return inChat(idle, {
    turns: [...chat.turns.slice(0, -1), ...(replaces ? [replaces] : [])],
    draft: [turn.question !== replaces?.question && turn.question, chat.draft].filter(Boolean).join("\n"),
    files: [...(replaces ? [] : turn.files), ...chat.files],
  });
};

export const stop = abandon("Stopped.");

/** @type {(problem: {text: string, kind: "lock" | "down" | "notice"}) => Change} Ends the job too. */
export const fail = ({ text, kind }) => (state) => {
  const idle = abandon(`Not finished. ${text}`)(state);
  return kind === "notice" ? notify(text)(idle) : { ...idle, [kind]: text };
};

/** @type {(event: import("./api.js").Event) => Change} */
export const hear = ({ progress, reasoning = "", text = "", end }) => (state) => {
  const { job } = state;
  if (!job) return state;
  if (progress) return { ...state, down: "", now: Date.now(), job: { ...job, progress: { ...progress, at: Date.now() } } };
  if (!end) return inLastTurn(state, (turn) => ({ reasoning: turn.reasoning + reasoning, answer: turn.answer + text }));
  const idle = { ...state, job: null, visit: newId() };
  if (!job.answers) return idle;
  const dropped = end.dropped.map((index) => seen(state.chat.turns)[index]);
  const turns = state.chat.turns.map((turn) => (dropped.includes(turn) ? { ...turn, dropped: true } : turn));
  return read(inLastTurn(inChat(idle, { turns }), () => ({ note: summary(end), sources: end.sources, notices: end.notices })));
};

/** @param {import("./api.js").End} end */
function summary({ cut, parts, timings: { cache_n, prompt_n, predicted_n, predicted_per_second } }) {
  const tokens = (cache_n + prompt_n + predicted_n).toLocaleString();
  const size = parts ? `from notes on the ${parts} parts of the text` : `with ${tokens} tokens in the chat`;
  return `${predicted_per_second.toFixed(1)} tokens a second, ${size}.${cut ? " The answer was cut off at its limit." : ""}`;
}

// Files.

/** @type {(chosen: File[]) => Change} */
export const attach = (chosen) => (state) => {
  const files = chosen.map((blob) => ({ id: newId(), name: blob.name, notice: "", blob }));
  return read({ ...inChat(state, { files: [...state.chat.files, ...files] }), down: "" });
};

/** @type {(id: string) => Change} */
export const detach = (id) => (state) => read(inChat(state, { files: state.chat.files.filter((file) => file.id !== id) }));

/** @type {(file: Attachment) => Change} It may have been sent by now. */
export const opened = (file) => (state) => {
  const among = (/** @type {{files: Attachment[]}} */ { files }) => ({ files: files.map((old) => (old.id === file.id ? file : old)) });
  return inLastTurn(inChat(state, among(state.chat)), among);
};

/** @type {(file: Attachment, problem: string) => Change} A question that was sent with it is not answered without it. */
export const refused = (file, problem) => (state) => {
  const isSent = !state.chat.files.includes(file);
  return notify(`Could not attach ${file.name}: ${problem}`)(detach(file.id)(isSent ? withdraw(state) : state));
};

/** @type {Change} Takes the last turn back, even one that has been asked before. */
const withdraw = (state) => stop({ ...state, job: { id: newId(), answers: true } });

// Chats.

/** @type {(chat: Chat) => Change} */
export const open = (chat) => (state) => {
  if (chat.id === state.chat.id) return { ...state, listOpen: false };
  const left = stop(state);
  const others = [left.chat, ...left.others].filter((other) => other.id !== chat.id && !isEmpty(other));
  return { ...left, chat, others, rendered: {}, notices: [], editing: "", listOpen: false };
};

/** @type {(id: string, title: string) => Change} */
export const rename = (id, title) => (state) => {
  const named = (/** @type {Chat} */ chat) => (chat.id === id ? { ...chat, title: title.trim() } : chat);
  return { ...state, chat: named(state.chat), others: state.others.map(named), editing: "" };
};

/** @type {(id: string) => Change} */
export const remove = (id) => (state) => {
  const left = id === state.chat.id ? open(newChat())(state) : state;
  return { ...left, others: left.others.filter((chat) => chat.id !== id), listOpen: state.listOpen };
};

/** @type {(id: string, chat: Chat | undefined) => Change} Another tab has changed it. One that is being answered here stays. */
export const sync = (id, chat) => (state) => {
  if (id !== state.chat.id) return { ...state, others: [...state.others.filter((other) => other.id !== id), ...(chat ? [chat] : [])] };
  return state.job?.answers ? state : { ...state, job: null, chat: chat ?? newChat() };
};
