#!/usr/bin/env node
// Ids made of the node's name, the second, and a count within that second.
//
// With the argument `bug`, the node trusts its clock never to go back.

import process from "node:process";

import { Node } from "./misrule-node.mjs";

const hasBug = process.argv.includes("bug");
const node = new Node();
let count = 0;

// The count is not stored, so a new life must not go on in the second of the last.
node.on("init", () => node.store("second", (node.storage.second ?? 0) + 1));

node.on("generate", (request) => {
  const second = Math.floor(node.now() / 1000);
  if (hasBug ? second !== node.storage.second : second > node.storage.second) {
    node.store("second", second);
    count = 0;
  }
  node.reply(request, { type: "generate_ok", id: `${node.id}-${node.storage.second}-${count++}` });
});

await node.run();
