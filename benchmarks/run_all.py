"""Run every benchmark, each in a process of its own. It takes about an hour."""

import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    for script in sorted(Path(__file__).parent.glob("*.py")):
        if script.stem not in ("run_all", "measure"):
            print(f"\n== {script.name}", flush=True)
            subprocess.run([sys.executable, script], check=True)
