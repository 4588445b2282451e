"""Every benchmark, one after another. Leave the machine otherwise idle."""

import os
import platform
import subprocess
import sys
from pathlib import Path

SCRIPTS = (
    "convection",
    "steps",
    "slip",
    "adaptivity",
    "elliptic",
    "switching",
    "rules",
    "transient",
    "multibang",
    "sensors",
    "sweep_memory",
    "speed",
)


def main():
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}.")
    print("Columns marked as quoted come from papers. All others are measured in this run.\n")
    sys.stdout.flush()
    failed = [
        name
        for name in SCRIPTS
        if subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")]).returncode
    ]
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
