"""Run a command, and print its exit status, its seconds and the peak megabytes of its largest process.

This is a process of its own because Linux counts a parent's peak memory as its child's. So it imports nothing large.
"""

import resource
import subprocess
import sys
import time

if __name__ == "__main__":
    began = time.perf_counter()
    status = subprocess.call(sys.argv[1:], stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
    print(status, time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
