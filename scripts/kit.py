"""Tests and measures ripple-llama on this machine's GPU, and writes report.md beside this file.

Each step ends within ten minutes. With no STEP, all run that have not yet passed.
The two large models have random weights, and take 18 GB of disk here.
"""

import argparse
import json
import os
import random
import shutil
import signal
import struct
import subprocess
import sys
import time
from pathlib import Path

KIT = Path(__file__).resolve().parent
MODELS, RESULTS, PROGRAM = KIT / "models", KIT / "results", KIT / "ripple-llama"
SECONDS = 570
# The Q4_0 blocks that a tensor repeats. A prime number of them keeps its rows apart.
POOL = 60013
ALIGNMENT = 32


def steps(on_cpu: bool) -> dict[str, list[str]]:
    lines = (KIT / "device-tests").read_text().splitlines()
    skips = [line for line in lines if line.startswith("--")]
    names = [line for line in lines if line.endswith("::")]
    tests = [str(KIT / "gguf"), "--test-threads=1", *skips]
    # On a GPU this is the default.
    ours = ["--alloc", "uniform", *(["--attention", "ggml"] if on_cpu else [])]
    smollm2 = ["-m", str(MODELS / "smollm2.gguf"), "--method", "stock,auto", *ours]
    tasks = ["-c", "3072", "--cases", "1" if on_cpu else "3"]
    found = {
        "tests": [*tests, *names],
        "kl": [str(PROGRAM), "eval", "kl", *smollm2, "--passages", "2"],
        "tasks": [str(PROGRAM), "eval", "tasks", *smollm2, *tasks],
    }
    if shutil.which("compute-sanitizer") and not on_cpu:
        sanitizer = ["compute-sanitizer", "--error-exitcode", "1"]
        found["sanitizer"] = [*sanitizer, *tests, "sampling::", "architectures::llama"]
    tokens = "640" if on_cpu else "131072"
    for shape in ("8b", "27b"):
        model = str(MODELS / f"{shape}.gguf")
        bench = [str(PROGRAM), "bench", "-m", model, "-ngl", "all", "-p", tokens]
        bench += ["-n", "64", "-r", "1", "--beside"]
        found[shape] = [*bench, *ours]
        alone = [*bench, "--stock"]
        found[f"{shape}-q4_0"] = [*alone, "-ctk", "q4_0", "-ctv", "q4_0"]
        found[f"{shape}-nkvo"] = [*alone, "-nkvo"]
    return found


def fill(path: Path) -> None:
    """Makes a model of its outline, by adding random Q4_0 blocks."""
    partial, chance = path.with_suffix(".part"), random.Random(0)
    shutil.copy(path.with_suffix(".outline"), partial)
    pools: dict[float, bytes] = {}
    with partial.open("ab") as file:
        for count, scale in json.loads(path.with_suffix(".json").read_text()):
            if scale not in pools:
                scales = (chance.choice([-scale, scale]) for _ in range(POOL))
                blocks = (
                    struct.pack("<e", one) + chance.randbytes(16) for one in scales
                )
                pools[scale] = b"".join(blocks)
            start = 18 * chance.randrange(POOL)
            pool = pools[scale][start:] + pools[scale][:start]
            file.writelines([pool] * (count // POOL))
            file.write(pool[: 18 * (count % POOL)] + bytes(-18 * count % ALIGNMENT))
    partial.replace(path)


def run(name: str, command: list[str]) -> bool:
    started = time.monotonic()
    for model in (Path(word) for word in command if word.endswith(".gguf")):
        if not model.exists():
            fill(model)
    scratch = KIT / "scratch"
    scratch.mkdir(exist_ok=True)
    environment = os.environ | {
        "RIPPLE_LLAMA_MODELS": str(MODELS),
        "RIPPLE_LLAMA_BINARY": str(PROGRAM),
        "RIPPLE_LLAMA_SCRATCH": str(scratch),
        "XDG_CACHE_HOME": str(scratch),
    }
    with subprocess.Popen(
        command,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
        start_new_session=True,
    ) as child:
        try:
            output = child.communicate(timeout=SECONDS + started - time.monotonic())[0]
            outcome = "passed" if child.returncode == 0 else "failed"
        except (subprocess.TimeoutExpired, KeyboardInterrupt) as stop:
            # bench has children of its own.
            os.killpg(child.pid, signal.SIGKILL)
            if isinstance(stop, KeyboardInterrupt):
                raise
            output, outcome = child.communicate()[0], "ran out of time"
    heading = f"{name}: {outcome}, in {time.monotonic() - started:.0f} s"
    print(heading, flush=True)
    body = f"$ {' '.join(command)}\n{output}".replace(f"{KIT}/", "")
    (RESULTS / name).write_text(f"## {heading}\n\n{indented(body)}\n", encoding="utf-8")
    return outcome == "passed"


def indented(text: str) -> str:
    return "".join(f"    {line}\n" for line in text.splitlines())


def has_passed(name: str) -> bool:
    path = RESULTS / name
    return path.exists() and path.read_bytes().startswith(f"## {name}: passed".encode())


def said(*command: str) -> str:
    done = subprocess.run(
        command, check=False, capture_output=True, text=True, input=""
    )
    return done.stdout + done.stderr


def main() -> None:
    device = (KIT / "device").read_text().strip()
    every = steps(device == "cpu")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("steps", metavar="STEP", nargs="*", help=", ".join(every))
    wanted = parser.parse_args().steps
    for name in set(wanted) - every.keys():
        parser.error(f"no step is named {name}; choose from {', '.join(every)}")

    machine = f"{os.cpu_count()} CPU threads\n"
    if device != "cpu":
        # Without a GPU every step would run on the CPU, and pass.
        model = str(MODELS / "tiny-llama.gguf")
        trial = said(
            str(PROGRAM),
            "run",
            model,
            "-ngl",
            "all",
            "--stock",
            "-p",
            "Hi",
            "-n",
            "1",
            "--json",
        )
        if "no GPU was found" in trial or '"timings"' not in trial:
            sys.exit(
                f"{trial}\nThe kit needs a driver, and CUDA 13's libraries in LD_LIBRARY_PATH."
            )
        query = "--query-gpu=name,memory.total,driver_version,pcie.link.gen.max,pcie.link.width.max"
        machine += said("nvidia-smi", query, "--format=csv")

    RESULTS.mkdir(exist_ok=True)
    version, passed = (KIT / "version").read_text().strip(), True
    title = f"# ripple-llama {version}, built for {device}\n\n{indented(machine)}\n"
    for name in wanted or [name for name in every if not has_passed(name)]:
        passed &= run(name, every[name])
        done = (RESULTS / name for name in every if (RESULTS / name).exists())
        sections = "".join(path.read_text(encoding="utf-8") for path in done)
        (KIT / "report.md").write_text(title + sections, encoding="utf-8")
    print(f"The report is {KIT / 'report.md'}.")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
