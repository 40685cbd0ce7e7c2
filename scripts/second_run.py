"""Times the first token of an answer about a text that the lasting cache has, against a first run.

Usage: python3 scripts/second_run.py RIPPLE_LLAMA MODEL TEXT QUESTION OTHER_QUESTION [FLAG]...

Each run is a new process, and its time includes loading the model. Before each, the lasting cache
is taken out of the page cache, which takes Linux. Run nothing else meanwhile.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def uncache(folder: Path) -> None:
    for path in folder.rglob("*.kv"):
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def run(name: str, command: list[str], folder: Path) -> None:
    uncache(folder)
    started = time.monotonic()
    output = subprocess.run(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, check=True
    )
    reply = json.loads(output.stdout)
    timings = reply["timings"]
    seconds = time.monotonic() - started - timings["predicted_ms"] / 1000
    counts = f"reused {timings['cache_n']}, read {timings['prompt_n']}"
    print(
        f"{name}: first token after {seconds:.1f} s, {counts}: {reply['text']!r}",
        flush=True,
    )


def main() -> None:
    if len(sys.argv) < 6:
        sys.exit(__doc__)
    binary, model, text, question, other, *flags = sys.argv[1:]
    # The temporary folder may be kept in memory.
    with tempfile.TemporaryDirectory(dir=".") as folder:
        command = [
            binary,
            "run",
            model,
            "-f",
            text,
            "--temp",
            "0",
            "-n",
            "64",
            "--json",
        ]
        command += ["--spill-dir", folder, *flags]
        for name, more in [
            ("first run", ["-p", question]),
            ("new question", ["-p", other]),
            ("first question again", ["-p", question]),
            ("new question, with no lasting cache", ["-p", other, "--cache-disk", "0"]),
        ]:
            run(name, command + more, Path(folder))


main()
