"""List the benchmarks, or run one or a group: ``python -m benchmarks [name] [parts]``.

What follows the name goes to the benchmark. Each takes --quick for small problems, and
--help for its parts. Real data is read from $CMTF_DATA_DIR, and peers come with the
`benchmark` extra. A part that lacks either is skipped.
"""

import ast
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.tools.tables import print_table

#: By group, each benchmark with the minutes that it takes on two cores, roughly.
GROUPS = {
    "accuracy": {
        "raw_tables": 4,
        "real_data": 4,
        "imputation": 4,
        "outcomes": 1,
        "recipes": 2,
        "inspection": 4,
        "one_start": 1,
        "options": 1,
        "covariates": 2,
        "chemistry": 4,
        "streams": 3,
        "counts": 1,
        "ordered_modes": 3,
        "parafac2": 1,
    },
    "speed": {
        "real_speed": 18,
        "shifting_peaks": 1,
        "large_inputs": 2,
        "planted_speed": 11,
        "sparse_scale": 3,
        "other_work": 2,
    },
    "cluster": {"dask_cluster": 13, "dask_memory": 9},
    "paper": {"paper_tables": 6, "paper_examples": 1},
    "development": {"scoreboard": 2, "random_configurations": 18, "readme_figure": 1},
}
#: Every library gets one thread, so that times do not depend on the count of cores.
ONE_THREAD = {
    f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA")
}
FOLDER = Path(__file__).parent


def summary(group: str, name: str) -> str:
    """Return the first line of a benchmark's docstring, without importing its peers."""
    source = (FOLDER / group / f"{name}.py").read_text(encoding="utf-8")
    return (ast.get_docstring(ast.parse(source)) or "").splitlines()[0]


def main(arguments: list[str]) -> int:
    """Run what the first argument names, each in a process of its own."""
    every = [(group, name) for group, names in GROUPS.items() for name in names]
    if not arguments or arguments[0].startswith("-"):
        rows = ([g, name, GROUPS[g][name], summary(g, name)] for g, name in every)
        print_table(__doc__.strip(), ["Group", "Name", "Minutes", "Measures"], rows)
        return 0
    wanted, *rest = arguments
    chosen = [(group, name) for group, name in every if wanted in (group, name, "all")]
    if not chosen:
        print(f"There is no benchmark or group {wanted!r}.", file=sys.stderr)
        print("Run python -m benchmarks for the list.", file=sys.stderr)
        return 2
    for group, name in chosen:
        command = [sys.executable, "-m", f"benchmarks.{group}.{name}", *rest]
        if status := subprocess.run(command, env=os.environ | ONE_THREAD).returncode:
            return status
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
