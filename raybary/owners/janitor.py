"""Clear up after an embedded Ray, even if its driver is killed. Ray's own agents would stay for a minute.

Run as `python -P janitor.py FOLDER`. It reads process ids, and acts when its input closes, as a dead driver's does.
"""

import shutil
import sys
import time
from contextlib import suppress

import psutil


def main(folder: str) -> None:
    processes = []
    for line in sys.stdin:
        with suppress(psutil.NoSuchProcess):
            processes.append(psutil.Process(int(line)))  # which will not mistake a later holder of the id for it
    for process in processes:
        with suppress(psutil.Error):
            process.kill()
    deadline = time.monotonic() + 5
    while any(map(_running, processes)) and time.monotonic() < deadline:
        time.sleep(0.01)
    shutil.rmtree(folder, ignore_errors=True)


def _running(process: psutil.Process) -> bool:
    try:
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


if __name__ == "__main__":
    main(sys.argv[1])
