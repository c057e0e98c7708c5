"""How the time that from_frames takes grows with the rows of a long table."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

from benchmarks.tools.running import main, median_seconds
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CoupledDataset

LIBRARIES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "Arrow": pa.table}


def ratings(size: int) -> dict[str, Any]:
    """Return weighted ratings, whose labels are text and grow with the rows."""
    rng = np.random.default_rng(0)
    return {
        "user": [f"user-{n}" for n in rng.integers(size // 10, size=size)],
        "item": [f"item {n}" for n in rng.integers(size // 50, size=size)],
        "stars": rng.random(size),
        "trust": rng.random(size),
    }


def read(table: Any) -> CoupledDataset:
    return CoupledDataset.from_frames(
        {"ratings": table},
        modes={"ratings": ("user", "item")},
        values={"ratings": "stars"},
        weights={"ratings": "trust"},
        aggregate="mean",
        sparse="missing",
    )


def scaling(quick: bool) -> None:
    sizes = (1000, 10_000) if quick else (200_000, 2_000_000)
    tables, rows = list(map(ratings, sizes)), []
    for name, make in LIBRARIES.items():
        calls = [partial(read, make(columns)) for columns in tables]
        few, many = median_seconds(*calls, repeats=1 if quick else 3)
        rows.append([name, f"{few:.2f}", f"{many:.2f}", f"{many / few:.1f}"])
    print_table(
        "Seconds to read a long table with weights and repeated cells",
        ["Library", *(f"{size:,} rows" for size in sizes), "Ratio"],
        rows,
    )


if __name__ == "__main__":
    main(__doc__, scaling)
