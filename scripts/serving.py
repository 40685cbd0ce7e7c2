"""Measures a server with one client and with four: its speed, and its peak memory on Linux.

Usage: serving.py PROGRAM MODEL TEXT BYTES [FLAG...]

Speed is measured on short prompts, and memory on four that have BYTES of TEXT each.
The flags go to `serve` and to `show`.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

CLIENTS, TOKENS, ROUNDS = 4, 64, 3


def ask(address: str, prompt: str, tokens: int) -> None:
    fields = {"prompt": prompt, "n_predict": tokens, "ignore_eos": True, "seed": 1}
    request = urllib.request.Request(
        f"{address}/completion", json.dumps(fields).encode()
    )
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        request
    ) as reply:
        if json.load(reply)["timings"]["predicted_n"] != tokens:
            sys.exit("an answer was cut short; raise -c, or lower BYTES")


def seconds(address: str, prompts: list[str], tokens: int) -> float:
    start = time.monotonic()
    with ThreadPoolExecutor(len(prompts)) as pool:
        list(pool.map(lambda prompt: ask(address, prompt, tokens), prompts))
    return time.monotonic() - start


def speed(address: str, prompts: list[str]) -> float:
    """All tokens a second, without the time that reading a prompt again takes."""
    short, long = (seconds(address, prompts, count) for count in (1, 1 + TOKENS))
    return len(prompts) * TOKENS / (long - short)


def main(program: str, model: str, text: str, size: int, flags: list[str]) -> None:
    whole = Path(text).read_text(encoding="utf-8")
    prompts = [whole[nth * size :][:size] for nth in range(CLIENTS)]
    shown = subprocess.check_output([program, "show", model, "--json", *flags])
    with tempfile.TemporaryDirectory(dir=Path(model).parent) as folder:
        line = [program, "serve", model, "--port", "0", "--spill-dir", folder, *flags]
        server = subprocess.Popen(line, stderr=subprocess.PIPE, text=True)
        try:
            said = (
                re.search("listening on (.*)", line) for line in server.stderr or []
            )
            address = next(filter(None, said))[1]
            short = [prompt[:24] for prompt in prompts]
            seconds(address, short, 1)
            for _ in range(ROUNDS):
                one, all_at_once = speed(address, short[:1]), speed(address, short)
                ratio = all_at_once / one
                print(
                    f"{one:.2f} tokens/s, and {all_at_once:.2f} for four: {ratio:.2f}"
                )
            seconds(address, prompts, TOKENS)
            status = Path(f"/proc/{server.pid}/status").read_text(encoding="utf-8")
        finally:
            server.terminate()
            server.wait()
    peak = int(status.split("VmHWM:")[1].split()[0]) / 1024
    forecast = json.loads(shown)["memory"]["served"]["total"] / 2**20
    print(f"peak {peak:.1f} MiB, and show said {forecast:.1f}: {peak / forecast:.3f}")


if __name__ == "__main__":
    if len(sys.argv) < 5 or not sys.argv[4].isdigit():
        sys.exit(__doc__)
    main(sys.argv[1], sys.argv[2], sys.argv[3], int(sys.argv[4]), sys.argv[5:])
