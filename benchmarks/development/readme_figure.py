"""Run the examples of the manual's first page, and save their figure as a PNG file."""

import argparse
import doctest
import io
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parents[2] / "docs"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", default=DOCS / "serology.png")
    parser.add_argument("--quick", action="store_true", help="draw, but do not save")
    options = parser.parse_args()
    names: dict[str, Any] = {}
    exec(doctest.script_from_examples((DOCS / "index.md").read_text("utf-8")), names)
    names["figure"].savefig(io.BytesIO() if options.quick else options.path, dpi=110)


if __name__ == "__main__":
    main()
