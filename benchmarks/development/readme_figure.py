"""Run the examples of the manual's first page, and save their figure as a PNG file."""

import argparse
import doctest
from pathlib import Path

docs = Path(__file__).parents[2] / "docs"
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?", default=docs / "serology.png")

names: dict = {}
exec(doctest.script_from_examples((docs / "index.md").read_text("utf-8")), names)
names["figure"].savefig(parser.parse_args().path, dpi=110)
