"""Times one call of the library in a process of its own, so that its peak memory is its own too.

`motor.py` runs this with `python -c`, in the folder of the release to be measured. It reads a JSON order on
its input, and prints the figures as JSON. It uses only what every release since the second offers.
"""

import json
import re
import statistics
import sys
import time
from functools import partial
from pathlib import Path

import polars as pl

import bonusmalus
import core

assert Path(core.__file__).resolve().is_relative_to(Path.cwd().resolve()), "another release was imported"

order = json.load(sys.stdin)
tables = {name: pl.read_parquet(file) for name, file in order["files"].items()}
if "model" in order:
    call = partial(bonusmalus.renew, bonusmalus.Model.model_validate(order["model"]))
else:
    call = bonusmalus.fit
call = partial(call, **tables, **order["arguments"])

# The first call also imports what it needs, so it is not timed.
result = call()
made = {"rows": result.height} if "model" in order else {"model": result.model_dump(mode="json")}
del result
# Not `ru_maxrss`, which starts from the peak of the process that started this one.
peak = 1024 * int(re.findall(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text("ascii"))[0])

processor, wall = [], []
while order["timed"] and sum(wall) < 1:
    started = time.process_time(), time.perf_counter()
    call()
    processor.append(time.process_time() - started[0])
    wall.append(time.perf_counter() - started[1])
times = {"processor": statistics.median(processor), "wall": statistics.median(wall)} if wall else {}
print(json.dumps(made | times | {"megabytes": peak / 1e6}))
