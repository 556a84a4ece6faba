"""Run every benchmark, each in a process of its own. It takes about an hour."""

import subprocess
import sys
from pathlib import Path

from measure import DATA

SIMULATED = ("peers", "cliffs", "scaling", "cholesky", "spectral", "random_walk", "smoothness")
HOURLY_FILES = ("era5_guiana_hourly_newcds.nc", "era5_antarctic_hourly_newcds.nc")

if __name__ == "__main__":
    runs = [[name] for name in SIMULATED]
    runs += [["outliers"], ["tables"], ["dynamics"]]
    runs += [["smoothing_skill", DATA / file] for file in HOURLY_FILES if DATA.is_dir()]
    runs += [["area_mean"]] + [["rain"]] * DATA.is_dir()
    runs += [["vector_winds"]] * DATA.is_dir()
    for name, *arguments in runs:
        print(f"\n== {name}", flush=True)
        script = Path(__file__).with_name(f"{name}.py")
        subprocess.run([sys.executable, script, *arguments], check=True)
