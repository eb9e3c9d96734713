"""Shows four bugs of beanstalkd without misrule. The status is 0 if all are there.

It takes the server's path, and needs strace, and libfaketime, which changes the server's clock.
"""

import contextlib
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

PORT = 11399
PUT = b"put 0 0 60 5\r\nhello\r\n"
PUTS = 10
ROUNDS = 2000
CALL_ON_LOG = r"(\w+)\(\d+<(.*?binlog.*?)>(.*)"
FAKETIME = "/usr/lib/x86_64-linux-gnu/faketime/libfaketime.so.1"


@contextlib.contextmanager
def connected(folder: str, *strace: str) -> Iterator[socket.socket]:
    command = ["strace", "-o", f"{folder}/calls", *strace, sys.argv[1], "-l", "127.0.0.1"]
    command += ["-p", str(PORT), "-b", folder, "-f", "0", "-s", "4096"]
    server = subprocess.Popen(command, start_new_session=True)
    try:
        time.sleep(2)
        with socket.create_connection(("127.0.0.1", PORT)) as connection:
            yield connection
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)
        server.wait()
        time.sleep(0.5)


def ask(connection: socket.socket, request: bytes) -> bytes:
    connection.sendall(request)
    return connection.recv(100)


def stops_syncing(folder: str) -> bool:
    offset, calls, syncs = Path(folder, "offset"), Path(folder, "calls"), [0]
    offset.write_text("+0")
    clock = [f"-ELD_PRELOAD={FAKETIME}", f"-EFAKETIME_TIMESTAMP_FILE={offset}"]
    clock += ["-EFAKETIME_NO_CACHE=1", "-EFAKETIME_DONT_FAKE_MONOTONIC=1"]
    with connected(folder, "-etrace=fsync,fdatasync", *clock) as connection:
        for seconds in ("+0", "-60"):
            offset.write_text(seconds)
            stored = sum(ask(connection, PUT).startswith(b"INSERTED") for _ in range(PUTS))
            time.sleep(0.5)
            syncs.append(calls.read_text().count("sync(") - sum(syncs))
            print(f"with the clock at {seconds} s, {stored} puts had {syncs[-1]} syncs")
    return stored == PUTS and syncs == [0, PUTS, 0]


def serves_half_a_job(folder: str) -> bool:
    # The log's zeros and its version take two writes, and a job four, of which its body is last.
    with connected(folder, f"-P{folder}/binlog.1", "-einject=write:signal=KILL:when=6") as first:
        print(f"killed in a put, it answered {ask(first, PUT)!r}")
    with connected(folder) as connection:
        reply = ask(connection, b"reserve-with-timeout 0\r\n")
    print(f"started again, it gave {reply!r}")
    return reply == b"RESERVED 1 5\r\n" + bytes(7)


def churn(connection: socket.socket) -> None:
    """Puts jobs and deletes them, which makes the server move the older ones to a newer file."""
    for _ in range(ROUNDS):
        reply = ask(connection, PUT)
        if not reply or not ask(connection, reply.replace(b"INSERTED", b"delete")):
            return


def loses_a_moving_job(folder: str) -> bool:
    with connected(folder, "-einject=unlink:signal=TERM:when=1") as connection:
        stored = ask(connection, PUT)
        with contextlib.suppress(ConnectionError):
            churn(connection)
    with connected(folder) as connection:
        found = ask(connection, b"peek 1\r\n")
    print(f"it answered {stored!r}; after SIGTERM as it removed a file, peek gave {found!r}")
    return stored == b"INSERTED 1\r\n" and found == b"NOT_FOUND\r\n"


def leaves_a_file_unsynced(folder: str) -> bool:
    with connected(folder, "-y", "-etrace=write,fsync,fdatasync,close") as connection:
        # With these to move, a file often has room for a new job and not for the old one after it.
        for size in range(100, 400, 10):
            ask(connection, b"put 0 0 60 %d\r\n%s\r\n" % (size, b"x" * size))
        churn(connection)
    with_unsynced_job, abandoned = set(), 0
    for name, file, rest in re.findall(CALL_ON_LOG, Path(folder, "calls").read_text()):
        if name != "write":
            abandoned += name == "close" and file in with_unsynced_job
            with_unsynced_job.discard(file)
        elif "hello" in rest:
            with_unsynced_job.add(file)
    print(f"it closed {abandoned} files with a new job in them, and no sync since that")
    return abandoned > 0


def main() -> None:
    shown = []
    for bug in (stops_syncing, serves_half_a_job, loses_a_moving_job, leaves_a_file_unsynced):
        with tempfile.TemporaryDirectory() as folder:
            shown.append(bug(folder))
    sys.exit(0 if all(shown) else 1)


if __name__ == "__main__":
    main()
