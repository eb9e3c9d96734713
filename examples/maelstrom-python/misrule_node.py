"""A Maelstrom node that runs in virtual time under misrule, and in real time elsewhere.

For runs to replay, take time, timers, randomness and storage from the `Node` alone, start no
threads, and sort a set of strings before you loop over it.
"""

import heapq
import itertools
import json
import os
import queue
import random
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

Body = dict[str, Any]
Message = dict[str, Any]
Handler = Callable[[Message], None]

HARNESS = "misrule"


class Node:
    """Register handlers with `on`, and then call `run`."""

    def __init__(self) -> None:
        self.id = ""
        self.node_ids: list[str] = []
        self.random = random.Random()
        self.storage: dict[str, Any] = {}
        """What `store` has kept. In real time it does not outlive the process."""
        self._is_virtual = "MISRULE_VIRTUAL_TIME" in os.environ
        self._now = 0.0
        self._ids = itertools.count(1)
        self._handlers: dict[str, Handler] = {}
        self._calls: dict[int, Handler] = {}
        self._timers: dict[int, Callable[[], None]] = {}
        self._deadlines: list[tuple[float, int]] = []
        self._output: list[str] = []

    def on(self, kind: str) -> Callable[[Handler], Handler]:
        """Decorates the handler of a type of message. One for `init` runs at every start."""

        def register(handler: Handler) -> Handler:
            self._handlers[kind] = handler
            return handler

        return register

    def now(self) -> float:
        """The wall clock in seconds, which faults can make jump."""
        return self._now if self._is_virtual else time.time()

    def send(self, dest: str, body: Body) -> None:
        self._output.append(json.dumps({"src": self.id, "dest": dest, "body": body}) + "\n")

    def reply(self, request: Message, body: Body) -> None:
        self.send(request["src"], {**body, "in_reply_to": request["body"]["msg_id"]})

    def call(self, dest: str, body: Body, on_reply: Handler) -> None:
        """Sends a request. `on_reply` gets the first reply or error, if one ever comes."""
        msg_id = next(self._ids)
        self._calls[msg_id] = on_reply
        self.send(dest, {**body, "msg_id": msg_id})

    def after(self, seconds: float, action: Callable[[], None]) -> None:
        timer = next(self._ids)
        self._timers[timer] = action
        if self._is_virtual:
            micros = max(0, round(seconds * 1e6))
            self.send(HARNESS, {"type": "set_timer", "timer": timer, "after": micros})
        else:
            heapq.heappush(self._deadlines, (time.monotonic() + seconds, timer))

    def store(self, key: str, value: object) -> None:
        """Keeps a value across crashes. It is durable before any later message leaves."""
        self.storage[key] = value
        if self._is_virtual:
            self.send(HARNESS, {"type": "store", "key": key, "value": value})

    def run(self) -> None:
        init = json.loads(sys.stdin.readline())
        self.id, self.node_ids = init["body"]["node_id"], init["body"]["node_ids"]
        if self._is_virtual:
            self._run_in_virtual_time(init)
        else:
            self._run_in_real_time(init)

    def _start(self, init: Message) -> None:
        # A late reply to an earlier life must not match a call of this one.
        self._ids = itertools.count(self.random.getrandbits(30))
        if "init" in self._handlers:
            self._handlers["init"](init)
        self.reply(init, {"type": "init_ok"})

    def _handle(self, message: Message) -> None:
        body = message["body"]
        if "in_reply_to" in body:
            self._calls.pop(body["in_reply_to"], lambda _: None)(message)
        elif body.get("type") in self._handlers:
            self._handlers[body["type"]](message)
        elif "msg_id" in body:
            self.reply(message, {"type": "error", "code": 10, "text": "not supported"})

    def _flush(self) -> None:
        sys.stdout.write("".join(self._output))
        sys.stdout.flush()
        self._output.clear()

    def _run_in_virtual_time(self, init: Message) -> None:
        self.send(HARNESS, {"type": "virtual_time", "version": 1})
        self._flush()
        for line in sys.stdin:
            message = json.loads(line)
            body, self._now = message["body"], message["now"] / 1e6
            if message["src"] != HARNESS:
                self._handle(message)
            elif body["type"] == "timer":
                self._timers.pop(body["timer"])()
            elif body["type"] == "start":
                self.random.seed(body["seed"])
                self.storage = body["storage"]
                self._start(init)
            self.send(HARNESS, {"type": "done"})
            self._flush()

    def _run_in_real_time(self, init: Message) -> None:
        inbox: queue.Queue[str] = queue.Queue()

        def read() -> None:
            for line in itertools.chain(sys.stdin, [""]):
                inbox.put(line)

        threading.Thread(target=read, daemon=True).start()
        self._start(init)
        while True:
            self._flush()
            wait = self._deadlines[0][0] - time.monotonic() if self._deadlines else None
            if wait is not None and wait <= 0:
                self._timers.pop(heapq.heappop(self._deadlines)[1])()
                continue
            try:
                line = inbox.get(timeout=wait)
            except queue.Empty:
                continue
            if not line:
                return
            self._handle(json.loads(line))
