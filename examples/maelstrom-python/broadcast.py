#!/usr/bin/env python3
"""Broadcast with retries and a durable set.

With the argument `bug`, a node that restarts does not resume the deliveries that it still owed.
"""

import sys

from misrule_node import Message, Node

RETRY_SECONDS = 0.5
HAS_BUG = "bug" in sys.argv[1:]

node = Node()
seen: set[int] = set()
owed: dict[str, set[int]] = {}


def learn(values: list[int]) -> None:
    for value in values:
        if value not in seen:
            seen.add(value)
            node.store(str(value), value)


def offer(peer: str) -> None:
    values = sorted(owed[peer])
    if values:
        body = {"type": "gossip", "messages": values}
        node.call(peer, body, lambda _: owed[peer].difference_update(values))


def retry() -> None:
    for peer in owed:
        offer(peer)
    node.after(RETRY_SECONDS, retry)


@node.on("init")
def init(_: Message) -> None:
    seen.update(node.storage.values())
    for peer in node.node_ids:
        if peer != node.id:
            owed[peer] = set() if HAS_BUG else set(seen)
    retry()


@node.on("topology")
def topology(request: Message) -> None:
    node.reply(request, {"type": "topology_ok"})


@node.on("broadcast")
def broadcast(request: Message) -> None:
    value = request["body"]["message"]
    learn([value])
    node.reply(request, {"type": "broadcast_ok"})
    for peer, values in owed.items():
        values.add(value)
        offer(peer)


@node.on("gossip")
def gossip(request: Message) -> None:
    learn(request["body"]["messages"])
    node.reply(request, {"type": "gossip_ok"})


@node.on("read")
def read(request: Message) -> None:
    node.reply(request, {"type": "read_ok", "messages": sorted(seen)})


node.run()
