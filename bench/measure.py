"""Run a command, and print its seconds and its peak memory in MB."""

import resource
import subprocess
import sys
import time

if __name__ == "__main__":
    start = time.perf_counter()
    done = subprocess.run(sys.argv[1:], capture_output=True, text=True, errors="replace")
    if done.returncode:
        sys.exit(done.stderr[-4000:] or done.returncode)
    print(
        time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    )
