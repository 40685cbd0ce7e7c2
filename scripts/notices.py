"""Prints the licences of all that a binary for one target is built from.

Usage: notices.py TARGET
"""

import json
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

LICENCE = re.compile(r"(un)?licen[cs]e|copying|notice", re.IGNORECASE)


def main(target: str) -> None:
    command = ["cargo", "metadata", "--locked", "--format-version=1"]
    command.append(f"--filter-platform={target}")
    metadata = json.loads(subprocess.check_output(command))
    owners: dict[str, list[str]] = defaultdict(list)
    for package in metadata["packages"]:
        if package["source"] is None:
            continue
        name = f"{package['name']} {package['version']} ({package['license']})"
        files = sorted(Path(package["manifest_path"]).parent.rglob("*"))
        texts = [
            file.read_text("utf-8", "replace").strip()
            for file in files
            if LICENCE.match(file.name) and file.is_file() and file.suffix != ".rs"
        ]
        authors = ", ".join(package["authors"]) or "its authors"
        for text in texts or [f"Copyright {authors}. The package has no licence file."]:
            owners[text].append(name)
    for text, names in owners.items():
        notice = "\n".join(["=" * 80, *dict.fromkeys(names), "", text, "", ""])
        sys.stdout.buffer.write(notice.encode())


if __name__ == "__main__":
    main(sys.argv[1])
