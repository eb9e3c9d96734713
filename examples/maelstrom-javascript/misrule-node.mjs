// A Maelstrom node that runs in virtual time under misrule, and in real time elsewhere.
//
// For runs to replay, take time, timers, randomness and storage from the `Node` alone. Handlers may be
// async, as long as they await only `call`, `sleep` and each other.

import process from "node:process";
import { createInterface } from "node:readline";
import { setImmediate, setTimeout } from "node:timers/promises";

/** @typedef {Record<string, any>} Body */
/** @typedef {{src: string, dest: string, body: Body, now?: number}} Message */
/** @typedef {(message: Message) => unknown} Handler */

const HARNESS = "misrule";

export class Node {
  id = "";
  /** @type {string[]} */
  nodeIds = [];
  /**
   * What `store` has kept. In real time it does not outlive the process.
   * @type {Body}
   */
  storage = {};

  #isVirtual = "MISRULE_VIRTUAL_TIME" in process.env;
  #now = 0;
  #seed = Math.floor(Math.random() * 2 ** 32);
  #lastId = 0;
  /** @type {Map<string, Handler>} */
  #handlers = new Map();
  /**
   * Calls and timers, by id.
   * @type {Map<number, (body: Body) => void>}
   */
  #waiting = new Map();

  /**
   * Handles a type of message. A handler for `init` runs at every start.
   * @param {string} type
   * @param {Handler} handler
   */
  on(type, handler) {
    this.#handlers.set(type, handler);
  }

  /** @returns {number} The wall clock in milliseconds, which faults can make jump. */
  now() {
    return this.#isVirtual ? this.#now : Date.now();
  }

  /** @returns {number} At least 0 and below 1. */
  random() {
    this.#seed = (this.#seed + 0x9e3779b9) >>> 0;
    let bits = Math.imul(this.#seed ^ (this.#seed >>> 16), 0x85ebca6b);
    bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
    return ((bits ^ (bits >>> 16)) >>> 0) / 2 ** 32;
  }

  /**
   * @param {string} dest
   * @param {Body} body
   */
  send(dest, body) {
    process.stdout.write(`${JSON.stringify({ src: this.id, dest, body })}\n`);
  }

  /**
   * @param {Message} request
   * @param {Body} body
   */
  reply(request, body) {
    this.send(request.src, { ...body, in_reply_to: request.body.msg_id });
  }

  /**
   * @param {string} dest
   * @param {Body} body
   * @returns {Promise<Body>} The first reply or error. Race it with `sleep`, since none may come.
   */
  call(dest, body) {
    this.send(dest, { ...body, msg_id: ++this.#lastId });
    return new Promise((resolve) => this.#waiting.set(this.#lastId, resolve));
  }

  /**
   * @param {number} milliseconds
   * @returns {Promise<unknown>}
   */
  sleep(milliseconds) {
    if (!this.#isVirtual) return setTimeout(milliseconds);
    const after = Math.max(0, Math.round(milliseconds * 1000));
    this.send(HARNESS, { type: "set_timer", timer: ++this.#lastId, after });
    return new Promise((resolve) => this.#waiting.set(this.#lastId, () => resolve(undefined)));
  }

  /**
   * Keeps a value across crashes. It is durable before any later message leaves.
   * @param {string} key
   * @param {unknown} value
   */
  store(key, value) {
    this.storage[key] = value;
    if (this.#isVirtual) this.send(HARNESS, { type: "store", key, value });
  }

  /** @returns {Promise<void>} */
  async run() {
    /** @type {Message | undefined} */
    let init;
    for await (const line of createInterface({ input: process.stdin })) {
      /** @type {Message} */
      const message = JSON.parse(line);
      if (init === undefined) {
        init = message;
        ({ node_id: this.id, node_ids: this.nodeIds } = init.body);
        if (this.#isVirtual) this.send(HARNESS, { type: "virtual_time", version: 1 });
        else void this.#start(init);
        continue;
      }
      this.#now = (message.now ?? 0) / 1000;
      if (message.src === HARNESS && message.body.type === "start") {
        ({ seed: this.#seed, storage: this.storage } = message.body);
        void this.#start(init);
      } else {
        this.#handle(message);
      }
      if (this.#isVirtual) {
        // Every promise that this input has resolved runs on before an immediate does.
        await setImmediate();
        this.send(HARNESS, { type: "done" });
      }
    }
  }

  /** @param {Message} init */
  async #start(init) {
    // A late reply to an earlier life must not match a call of this one.
    this.#lastId = Math.floor(this.random() * 2 ** 30);
    await this.#handlers.get("init")?.(init);
    this.reply(init, { type: "init_ok" });
  }

  /** @param {Message} message */
  #handle(message) {
    const { src, body } = message;
    const id = src === HARNESS ? body.timer : body.in_reply_to;
    const handler = this.#handlers.get(body.type);
    if (id !== undefined) {
      this.#waiting.get(id)?.(body);
      this.#waiting.delete(id);
    } else if (handler) {
      handler(message);
    } else if ("msg_id" in body) {
      this.reply(message, { type: "error", code: 10, text: "not supported" });
    }
  }
}
