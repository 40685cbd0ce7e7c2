// Keeping chats in the browser, and telling its other tabs of them.

import { VERSION, isEmpty } from "./chat.js";

/** @typedef {import("./chat.js").Chat} Chat */

const NAME = "ripple-llama";
const STORE = "chats";
/** A chat has its documents in it, so an answer or a draft that grows is written only this often. */
const LAZY_MS = 1000;

/**
 * @template T
 * @param {IDBRequest<T>} request
 * @returns {Promise<T>}
 */
function result(request) {
  return new Promise((resolve, reject) => {
    request.onsuccess = () => resolve(request.result);
    request.onerror = () => reject(request.error);
  });
}

export class Storage {
  /** @type {Map<string, Chat>} Each as it is stored. */
  #stored = new Map();
  /** @type {Chat[]} */
  #latest = [];
  #timer = 0;
  #tabs = new BroadcastChannel(NAME);
  #database;
  #failed;

  /**
   * @param {(id: string, chat: Chat | undefined) => void} changed Hears what another tab has stored or deleted.
   * @param {(error: unknown) => void} failed
   */
  constructor(changed, failed) {
    this.#failed = failed;
    this.#database = (async () => {
      const request = indexedDB.open(NAME, 1);
      request.onupgradeneeded = () => request.result.createObjectStore(STORE, { keyPath: "id" });
      return result(request);
    })();
    this.#tabs.onmessage = async ({ data: id }) => {
      const chat = await result((await this.#database).transaction(STORE).objectStore(STORE).get(id));
      if (chat) this.#stored.set(id, chat);
      else this.#stored.delete(id);
      changed(id, chat);
    };
    addEventListener("pagehide", () => this.#write());
  }

  /** Those of a newer release are left alone. */
  async load() {
    /** @type {Chat[]} */
    const all = await result((await this.#database).transaction(STORE).objectStore(STORE).getAll());
    this.#latest = all.filter((chat) => chat.version <= VERSION);
    this.#stored = new Map(this.#latest.map((chat) => [chat.id, chat]));
    return this.#latest;
  }

  /** @param {Chat[]} chats These are to be the stored ones. */
  keep(chats) {
    this.#latest = chats.filter((chat) => !isEmpty(chat));
    const [changed, gone] = this.#changes();
    const shape = (/** @type {Chat | undefined} */ chat) =>
      JSON.stringify([chat?.title, chat?.turns.map(({ id, note }) => id + note), chat?.files.map(({ id, blob }) => id + !blob)]);
    if (gone.length || changed.some((chat) => shape(chat) !== shape(this.#stored.get(chat.id)))) this.#write();
    else if (changed.length) this.#timer ||= setTimeout(() => this.#write(), LAZY_MS);
  }

  /** @returns {[Chat[], string[]]} */
  #changes() {
    const ids = new Set(this.#latest.map((chat) => chat.id));
    return [this.#latest.filter((chat) => chat !== this.#stored.get(chat.id)), [...this.#stored.keys()].filter((id) => !ids.has(id))];
  }

  async #write() {
    const [changed, gone] = this.#changes();
    clearTimeout(this.#timer);
    this.#timer = 0;
    this.#stored = new Map(this.#latest.map((chat) => [chat.id, chat]));
    try {
      const transaction = (await this.#database).transaction(STORE, "readwrite");
      for (const chat of changed) transaction.objectStore(STORE).put(chat);
      for (const id of gone) transaction.objectStore(STORE).delete(id);
      transaction.oncomplete = () => [...changed.map((chat) => chat.id), ...gone].forEach((id) => this.#tabs.postMessage(id));
      transaction.onabort = () => this.#failed(transaction.error);
      transaction.commit();
    } catch (error) {
      this.#failed(error);
    }
  }
}
