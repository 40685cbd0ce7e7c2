// What the page shows. All text goes in as text, but for the HTML that the server makes of Markdown.

import * as api from "./api.js";

/** @typedef {{name: string, part: object}} Attachment A file, as a part of a message. */

/**
 * @template {HTMLElement} T
 * @param {string} id
 * @param {new () => T} kind
 */
export function element(id, kind) {
  const found = document.getElementById(id);
  if (!(found instanceof kind)) throw new Error(`The page lacks #${id}.`);
  return found;
}

/**
 * @param {string} tag
 * @param {string} className
 * @param {(Node | string)[]} children
 */
function make(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

/**
 * @param {string} id
 * @param {boolean} shown
 */
export function show(id, shown) {
  element(id, HTMLElement).hidden = !shown;
}

/**
 * @param {string} id
 * @param {string} text
 */
export function say(id, text) {
  element(id, HTMLElement).textContent = text;
}

/** @param {number} count */
function bytes(count) {
  const [size, unit] = count >= 1e9 ? [2 ** 30, "GiB"] : count >= 1e6 ? [2 ** 20, "MiB"] : [2 ** 10, "KiB"];
  return `${(count / size).toFixed(1)} ${unit}`;
}

export async function showMemory() {
  const [ours, stock] = await api.memory();
  element("share", HTMLMeterElement).value = ours / stock;
  say("bytes", `KV cache: ${bytes(ours)}. Stock llama.cpp: ${bytes(stock)}`);
  show("memory", stock > 0);
}

/** @param {api.Progress} [progress] None while the request waits. */
export function showProgress(progress) {
  const bar = element("progress", HTMLProgressElement);
  if (progress) {
    bar.value = progress.processed / progress.total;
    say("tokens", `Reading: ${progress.processed.toLocaleString()} of ${progress.total.toLocaleString()} tokens`);
  } else {
    bar.removeAttribute("value");
    say("tokens", "Waiting for the model");
  }
  show("reading", !progress || progress.processed < progress.total);
}

/**
 * @param {Attachment[]} files
 * @param {(file: Attachment) => void} remove
 */
export function showFiles(files, remove) {
  const item = (/** @type {Attachment} */ file) => {
    const button = make("button", "", "×");
    button.ariaLabel = `Remove ${file.name}`;
    button.onclick = () => remove(file);
    return make("li", "", file.name, button);
  };
  element("files", HTMLElement).replaceChildren(...files.map(item));
}

/**
 * Keeps the end in sight through `change`, unless the reader has scrolled away from it.
 * @param {() => void} change
 */
function following(change) {
  const main = document.getElementsByTagName("main")[0];
  const wasAtEnd = main.scrollHeight - main.scrollTop - main.clientHeight < 60;
  change();
  if (wasAtEnd) main.scrollTop = main.scrollHeight;
}

/** A question, and its answer as it comes. */
export class Turn {
  text = "";
  #thoughts = make("p", "");
  #reasoning = make("details", "reasoning", make("summary", "", "Reasoning"), this.#thoughts);
  #body = make("div", "text");
  #answer = make("article", "assistant", this.#reasoning, this.#body);
  #question;
  #rendered = "";
  #rendering = Promise.resolve();

  /**
   * @param {string} question
   * @param {Attachment[]} files
   */
  constructor(question, files) {
    const names = make("ul", "files", ...files.map((file) => make("li", "", file.name)));
    this.#question = make("article", "user", names, make("p", "", question));
    this.#reasoning.hidden = true;
    element("log", HTMLElement).append(this.#question, this.#answer);
    this.#answer.scrollIntoView();
  }

  /** @param {api.Choice["delta"]} delta */
  add({ content = "", reasoning_content }) {
    if (reasoning_content) {
      this.#reasoning.hidden = false;
      following(() => this.#thoughts.append(reasoning_content));
    }
    this.text += content;
    // One request at a time, each for all the text that has come by then.
    this.#rendering = this.#rendering.then(async () => {
      if (this.#rendered === this.text) return;
      const text = (this.#rendered = this.text);
      const html = await api.markdown(text).catch(() => null);
      following(() => (html === null ? (this.#body.textContent = text) : (this.#body.innerHTML = html)));
      for (const link of this.#body.getElementsByTagName("a")) Object.assign(link, { target: "_blank", rel: "noreferrer" });
    });
  }

  /**
   * @param {string} note
   * @param {api.Source[]} sources
   */
  async end(note, sources) {
    await this.#rendering;
    const quote = (/** @type {api.Source} */ { text, file, place }) =>
      make("blockquote", "", text, make("cite", "", file ? `${file}, ${place}` : "your message"));
    const list = make("details", "sources", make("summary", "", "Sources: what the model looked at most"), ...sources.map(quote));
    list.toggleAttribute("open", true);
    following(() => this.#answer.append(...(sources.length ? [list] : []), make("p", "note", note)));
  }

  remove() {
    this.#question.remove();
    this.#answer.remove();
  }
}
