"""CPU time and peak memory of `open_table` on simulated tables, against pandas by hand."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import xspde.tables.arranging  # so that it is loaded before the clock starts

STATIONS = 500


def write(path, rows):
    rng = np.random.default_rng(0)
    step, station = np.divmod(np.arange(rows), STATIONS)
    times = pd.date_range("2020-01-01", periods=step[-1] + 1, freq="h").strftime("%d/%m/%Y %H:%M")
    lon, lat = rng.uniform(0, 50, (2, STATIONS)).round(4)
    table = {"station": np.char.add("S", station.astype(str)), "time": times[step]}
    table |= {"lon": lon[station], "lat": lat[station]}
    table |= {"t": rng.normal(15, 8, rows).round(2), "p": rng.normal(1010, 9, rows).round(1)}
    pd.DataFrame(table).to_csv(path, index=False)


def by_hand(path):
    table = pd.read_csv(path, parse_dates=["time"], date_format="%d/%m/%Y %H:%M")
    return table.set_index(["time", "station"]).to_xarray()


def peak_megabytes():
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def measure(reader, path):
    before, start = peak_megabytes(), time.process_time()
    {"xspde": xspde.open_table, "pandas": by_hand}[reader](path)
    print(f"{reader} {time.process_time() - start:.2f} s, {peak_megabytes() - before:.0f} MB")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(*sys.argv[1:])
    else:
        with tempfile.TemporaryDirectory() as folder:
            for rows in (250_000, 1_000_000, 2_000_000):
                write(path := Path(folder, "table.csv"), rows)
                print(f"{rows:,} rows", flush=True)
                for reader in ("xspde", "pandas"):  # A process each, for its own peak of memory.
                    subprocess.run([sys.executable, __file__, reader, path], check=True)
