"""Correlates a profile with each layer's damage on texts that nothing was tuned on.

Usage: held_out.py BINARY MODEL PROFILE LONGBENCH
"""

import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

TASKS = [
    "qasper",
    "multifieldqa_en",
    "hotpotqa",
    "gov_report",
    "qmsum",
    "multi_news",
    "samsum",
    "lcc",
]


def longest_context(longbench: Path, task: str) -> str:
    folders = [longbench, longbench / "rows", longbench / "data"]
    found = [file for folder in folders if (file := folder / f"{task}.jsonl").is_file()]
    if not found:
        sys.exit(f"error: {longbench} has no {task}.jsonl; give LongBench's folder")
    with found[0].open(encoding="utf-8") as rows:
        contexts: list[str] = [json.loads(row)["context"] for row in rows]
    return max(contexts, key=len)


def ranks(values: list[float]) -> list[int]:
    return [sorted(values).index(value) for value in values]


def main(binary: str, model: str, profile: str, longbench: str) -> None:
    command = [
        binary,
        "eval",
        "layers",
        model,
        "-t",
        "2",
        "--json",
        "--passages",
        str(len(TASKS)),
    ]
    with tempfile.TemporaryDirectory() as folder:
        for task in TASKS:
            text = Path(folder, f"{task}.txt")
            text.write_text(longest_context(Path(longbench), task), encoding="utf-8")
            command += ["-f", str(text)]
        report = json.loads(
            subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
        )
    damage = [layer["damage"]["mean"] for layer in report["layers"]]
    sensitivity = [
        layer["sensitivity"]
        for layer in json.loads(Path(profile).read_bytes())["layers"]
    ]
    spearman = statistics.correlation(ranks(sensitivity), ranks(damage))
    print(
        json.dumps({"spearman": spearman, "sensitivity": sensitivity, "damage": damage})
    )


if __name__ == "__main__":
    if len(sys.argv) != 5:
        sys.exit(__doc__)
    main(*sys.argv[1:])
