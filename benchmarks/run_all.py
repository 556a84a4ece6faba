"""Run every benchmark, or those that are named, each in a process of its own.

Usage: python benchmarks/run_all.py [name ...]

All of them take about half an hour. Those that need the real files are left out where the folder
XSPDE_DATA is absent. `families.py` compares two checkouts, and is run by hand.
"""

import subprocess
import sys
from pathlib import Path

from measure import DATA

# A script's name and its arguments.
SIMULATED = [
    *(["peers"], ["cliffs"], ["scaling"], ["smoothness"], ["cholesky"], ["constants"]),
    *(["spectral"], ["random_walk"], ["dynamics"], ["outliers"], ["tables"], ["area_mean"]),
    ["drift"],
]
ON_REAL_FILES = [
    ["multiscale"],
    ["coverage_real"],
    ["smoothing_skill", DATA / "era5_guiana_hourly_newcds.nc"],
    ["smoothing_skill", DATA / "era5_antarctic_hourly_newcds.nc"],
    ["stations", DATA / "era5_guiana_hourly_newcds.nc"],
    ["rain"],
    ["vector_winds"],
]


def main(names):
    runs = SIMULATED + ON_REAL_FILES
    known = dict.fromkeys(run[0] for run in runs)
    if unknown := [name for name in names if name not in known]:
        sys.exit(f"There is no benchmark {unknown[0]!r}. Choose from {', '.join(known)}.")
    failed = []
    for run in runs:
        name, *arguments = run
        if names and name not in names:
            continue
        print(f"\n== {name}", flush=True)
        script = Path(__file__).with_name(f"{name}.py")
        if run in ON_REAL_FILES and not DATA.is_dir():
            print("Left out: it needs the real files. Set XSPDE_DATA to their folder.")
        elif subprocess.run([sys.executable, script, *arguments], check=False).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"These failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main(sys.argv[1:])
