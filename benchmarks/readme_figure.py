"""Draw the README's figure, from the packaged serology data, to a PNG file."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from cmtf_sklearn import CMTF, datasets, inspection, plotting

parser = argparse.ArgumentParser(description=__doc__)
default = Path(__file__).parents[1] / "docs" / "serology.png"
parser.add_argument("path", nargs="?", default=default)
path = parser.parse_args().path

data, status = datasets.load_covid_serology(return_X_y=True)
model = CMTF(2).fit(data)
intervals = inspection.factor_intervals(model, data, random_state=0)

figure, axes = plt.subplots(
    1, 3, figsize=(12, 3.4), layout="constrained", width_ratios=[3, 2, 2]
)
status = pd.Series(status, name="COVID-19")
plotting.ScoreDisplay.from_estimator(model, data, status, ax=axes[0])
plotting.LoadingDisplay.from_estimator(
    model, "isotype", intervals=intervals, axes=axes[1:]
)
figure.savefig(path, dpi=110)
