"""Wall time of `dsva demo`, first with nothing compiled and then again."""

import os
import subprocess
import sys
import tempfile
import time

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | {"NUMBA_CACHE_DIR": f"{scratch}/cache"}
        for name in ("with compilation", "compiled"):
            began = time.perf_counter()
            command = [sys.executable, "-m", "dsva", "demo", "--out", f"{scratch}/demo"]
            subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
            print(f"{name}: {time.perf_counter() - began:.0f} s on {os.cpu_count()} cores")
