"""Types into a chat on a terminal. Usage: terminal.py BINARY"""

import os
import pty
import select
import sys
from pathlib import Path


def chat(flags, steps):
    child, terminal = pty.fork()
    if child == 0:
        variables = {"HOME": os.getcwd(), "TERM": "xterm"}
        os.execve(sys.argv[1], ["ripple-llama", "chat", *flags], variables)
    for awaited, keys in steps:
        seen = b""
        while awaited.encode() not in seen:
            assert select.select([terminal], [], [], 60)[0], (awaited, seen)
            seen += os.read(terminal, 1)
        os.write(terminal, keys.encode())
    assert os.waitpid(child, 0)[1] == 0


history = Path(".local/state/ripple-llama/history")
chat(["--no-history"], [("no profile", ""), ("> ", "/exit\r")])
assert not history.exists()
chat([], [("> ", "/rea\tnot\t\r"), ("tokens) joins", ""), ("> ", "\x04")])
assert history.stat().st_mode & 0o077 == 0
chat([], [("> ", "\x1b[A"), ("/read notes", "\r"), ("joins", ""), ("> ", "\x04")])
assert not Path("model.ripple.json").exists()
