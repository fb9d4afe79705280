"""jaxtrans on a GPU. It runs from a clone in which nothing is installed but the dependencies.

`python benchmarks/gpu.py card` runs jobs on a card, beside the same machine's CPU. Any other
arguments count what the programs would ask of a card, which needs only XLA's GPU compiler. Both
take `--help`, and `docs/gpus.md` explains their tables.
"""

import sys
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parents[1]))

import gpu_counts
import gpu_runs

if __name__ == "__main__":
    if sys.argv[1:2] == ["card"]:
        passed = gpu_runs.main(sys.argv[2:])
    else:
        passed = gpu_counts.main(sys.argv[1:])
    sys.exit(not passed)
