// The conversation, and what the page's controls do to it.

import * as api from "./api.js";
import { Turn, element, say, show, showFiles, showMemory, showProgress } from "./view.js";

/** @typedef {import("./view.js").Attachment} Attachment */

const question = element("question", HTMLTextAreaElement);
const picker = element("file", HTMLInputElement);

/** @type {api.Message[]} */
let messages = [];
/** @type {Attachment[]} Those that join the next message. */
let waiting = [];
let hasSources = false;
let isAnswering = false;
let controller = new AbortController();
/** All that the controls have asked for, one thing after another. */
let work = Promise.resolve();

/** @param {() => Promise<void> | void} task */
function queue(task) {
  say("problem", "");
  work = work.then(task).catch((error) => {
    show("unlock", error instanceof api.KeyNeeded);
    say("problem", error.message);
  });
}

/** @param {Attachment[]} files */
function setWaiting(files) {
  waiting = files;
  showFiles(files, (file) => {
    if (!isAnswering) controller.abort();
    setWaiting(waiting.filter((other) => other !== file));
  });
}

/**
 * The conversation with a new message, in which the files come first under their names, as in `chat`.
 * @param {Attachment[]} files
 * @param {string} text
 */
function withMessage(files, text) {
  const parts = files.map((file) => file.part);
  return [...messages, { role: "user", content: files.length ? [...parts, { type: "text", text }] : text }];
}

/**
 * Streams a request, with its progress. Being stopped is no error.
 * @param {api.Message[]} conversation
 * @param {object} fields
 * @param {(chunk: api.Chunk) => void} [each]
 */
async function run(conversation, fields, each) {
  const { signal } = (controller = new AbortController());
  const refresh = () => showMemory().catch(() => {});
  show("stop", true);
  showProgress();
  try {
    for await (const chunk of api.complete(conversation, fields, signal)) {
      if (chunk.prompt_progress) {
        showProgress(chunk.prompt_progress);
        refresh();
      }
      each?.(chunk);
    }
  } catch (error) {
    if (!signal.aborted) throw error;
  } finally {
    show("stop", false);
    show("reading", false);
    await refresh();
  }
}

/** @param {File} file */
function dataUrl(file) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result);
    reader.onerror = () => reject(reader.error);
    reader.readAsDataURL(file);
  });
}

/**
 * The server reads them at once, while the question is typed.
 * @param {File[]} files
 */
async function attach(files) {
  /** @type {Attachment[]} */
  const added = [];
  const notices = [];
  try {
    for (const file of files) {
      if (file.type.startsWith("image/") && file.type !== "image/svg+xml") {
        added.push({ name: file.name, part: { type: "image_url", image_url: { url: await dataUrl(file) } } });
        continue;
      }
      const { text, notice } = await api.textOf(file);
      if (!text.trim()) throw new Error("the file is empty");
      if (notice) notices.push(`${file.name}: ${notice}.`);
      added.push({ name: file.name, part: { type: "document", title: file.name, source: { type: "text", data: text } } });
    }
    say("problem", notices.join(" "));
    setWaiting([...waiting, ...added]);
    await run(withMessage(waiting, ""), { max_tokens: 0 });
  } catch (error) {
    setWaiting(waiting.filter((file) => !added.includes(file)));
    if (error instanceof Error) error.message = `Could not attach ${files.map((file) => file.name).join(", ")}: ${error.message}`;
    throw error;
  }
}

/** @param {api.Chunk} [last] */
function summary(last) {
  if (!last?.timings) return "Stopped.";
  const { cache_n, prompt_n, predicted_n, predicted_per_second } = last.timings;
  const cut = last.choices[0].finish_reason === "length" ? " The answer was cut off at its limit." : "";
  const context = (cache_n + prompt_n + predicted_n).toLocaleString();
  return `${predicted_per_second.toFixed(1)} tokens a second, with ${context} tokens in the chat.${cut}`;
}

/** @param {string} text */
async function ask(text) {
  const [files, conversation] = [waiting, withMessage(waiting, text)];
  const turn = new Turn(text, files);
  /** @type {api.Chunk | undefined} */
  let last;
  setWaiting([]);
  try {
    await run(conversation, { return_sources: hasSources && conversation.some(({ content }) => Array.isArray(content)) }, (chunk) => {
      turn.add(chunk.choices[0].delta);
      last = chunk;
    });
  } finally {
    if (turn.text || last?.timings) {
      messages = [...conversation, { role: "assistant", content: turn.text }];
      await turn.end(summary(last), last?.choices[0].sources ?? []);
    } else {
      // Nothing came of it, so it can be sent again.
      turn.remove();
      question.value = [text, question.value].filter(Boolean).join("\n");
      setWaiting(files);
    }
  }
}

async function start() {
  const { model_alias, sources, default_generation_settings } = await api.properties();
  hasSources = sources;
  show("unlock", false);
  say("model", `${model_alias}, up to ${default_generation_settings.n_ctx.toLocaleString()} tokens`);
  await showMemory();
}

/** @param {boolean} value */
function setAnswering(value) {
  isAnswering = element("send", HTMLButtonElement).disabled = value;
}

element("ask", HTMLFormElement).onsubmit = (event) => {
  event.preventDefault();
  const text = question.value.trim();
  if (isAnswering || !text) return;
  question.value = "";
  setAnswering(true);
  queue(() => ask(text).finally(() => setAnswering(false)));
};
question.onkeydown = (/** @type {KeyboardEvent} */ event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  question.form?.requestSubmit();
};
element("stop", HTMLElement).onclick = () => controller.abort();
element("attach", HTMLElement).onclick = () => picker.click();
picker.onchange = () => {
  const files = [...(picker.files ?? [])];
  picker.value = "";
  if (files.length) queue(() => attach(files));
};
document.addEventListener("dragover", (event) => event.preventDefault());
document.ondrop = (event) => {
  const files = [...(event.dataTransfer?.files ?? [])];
  if (!files.length) return;
  event.preventDefault();
  queue(() => attach(files));
};
element("clear", HTMLElement).onclick = () => {
  controller.abort();
  queue(() => {
    messages = [];
    setWaiting([]);
    element("log", HTMLElement).replaceChildren();
  });
};
element("unlock", HTMLFormElement).onsubmit = (event) => {
  event.preventDefault();
  api.setKey(element("key", HTMLInputElement).value);
  queue(start);
};
queue(start);
