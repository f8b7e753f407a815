"""Usage: load.py memcached|redis PORT

Sends a fixed load to a server on 127.0.0.1, checks the replies, and tells the server to stop. Each round
writes to every connection before it reads from any, so that the server's threads work at once.
"""

import re
import socket
import sys
import time

CONNECTIONS = 8
PATIENCE_SECONDS = 60


class Connection:
    def __init__(self, port: int) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            try:
                self.socket = socket.create_connection(("127.0.0.1", port), PATIENCE_SECONDS)
                break
            except ConnectionRefusedError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.02)
        self.replies = self.socket.makefile("rb")

    def send(self, lines: list[str]) -> None:
        self.socket.sendall("".join(f"{line}\r\n" for line in lines).encode())

    def line(self) -> str:
        line = self.replies.readline()
        if not line:
            sys.exit("the server closed the connection")
        return line.decode().rstrip("\r\n")


def value_of(key: str) -> str:
    """A key always has the same value, so a reply can be checked whoever wrote last."""
    return key * (1 + int(key[1:]) % 4 * 20)


def keys(turn: int, client: int) -> list[str]:
    """Neighbouring clients share half of their keys."""
    return [f"k{turn * 100 + client * 10 + index}" for index in range(20)]


def check_value(key: str, value: str) -> None:
    if value != value_of(key):
        sys.exit(f"{key} has the wrong value: {value}")


def memcached(clients: list[Connection]) -> None:
    # `lru_crawler crawl` is left out: it deadlocks memcached 1.6.18 if the hash table starts to grow just then.
    chores = ["stats", "stats items", "stats slabs", "slabs reassign -1 1"]
    for turn in range(200):
        for number, client in enumerate(clients):
            batch = keys(turn, number)
            lines = [f"set {key} 0 0 {len(value_of(key))} noreply\r\n{value_of(key)}" for key in batch]
            lines += [f"get {' '.join(batch + keys(turn // 2, number))}", f"touch {batch[0]} 100"]
            lines += [f"delete {batch[1]}", "add counter 0 0 1\r\n0", "incr counter 1"]
            if turn % 10 == number:
                lines.append(chores[turn // 10 % len(chores)])
            client.send([*lines, "mn"])
        for client in clients:
            while (line := client.line()) != "MN":
                if line.startswith("VALUE "):
                    check_value(line.split()[1], client.line())
                elif line.startswith(("ERROR", "CLIENT_ERROR")):
                    sys.exit(line)
    # The server's clock, which starts the growth of the hash table, ticks once a second.
    time.sleep(1.5)


def redis(clients: list[Connection]) -> None:
    chores = {20: "BGSAVE SCHEDULE", 40: "INFO", 60: "FLUSHALL ASYNC", 80: "BGREWRITEAOF"}
    for turn in range(100):
        for number, client in enumerate(clients):
            batch = keys(turn, number)
            lines = [f"SET {key} {value_of(key)}" for key in batch] + [f"GET {key}" for key in batch]
            # A set of more than 64 members is freed by a background thread.
            lines += [f"SADD s{number} {' '.join(f'm{member}' for member in range(80))}", f"UNLINK s{number}"]
            lines += ["INCR counter", f"LPUSH list {turn}", "RPOP list"]
            if number == 0 and turn in chores:
                lines.append(chores[turn])
            client.send([*lines, "PING"])
        for client in clients:
            while (line := client.line()) != "+PONG":
                if key := re.match(r"k\d+", line):
                    check_value(key[0], line)
                elif line.startswith("-"):
                    sys.exit(line)


def main() -> None:
    servers = {"memcached": (memcached, "shutdown graceful"), "redis": (redis, "SHUTDOWN NOSAVE")}
    (load, stop), port = servers[sys.argv[1]], int(sys.argv[2])
    clients = [Connection(port) for _ in range(CONNECTIONS)]
    try:
        load(clients)
    finally:
        clients[0].send([stop])
        clients[0].replies.read()


if __name__ == "__main__":
    main()
