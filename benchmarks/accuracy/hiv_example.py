"""From three CSV files to a rank, a plot and a classifier, as a user would write it.

Run it in a folder with binding.csv.gz, glycans.csv and subjects.csv, or let
`serology.py` do so. The data is that of Alter et al. (2018) and Tan et al. (2021).
"""

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline

from cmtf_sklearn import CMTF, CoupledDataset, model_selection, plotting, preprocessing

fc = pd.read_csv("binding.csv.gz").assign(value=lambda t: np.log10(t.value.clip(1)))
glycans = np.log10(pd.read_csv("glycans.csv", index_col="subject").clip(lower=0.1))
frames = {"fc": fc, "glycans": glycans}
modes = {"fc": ("subject", "receptor", "antigen"), "glycans": ("subject", "glycan")}
data = CoupledDataset.from_frames(frames, modes=modes, values={"fc": "value"})
y = pd.read_csv("subjects.csv", index_col="subject")["class.cp"][data.labels["subject"]]

model = make_pipeline(preprocessing.BlockScaler(scale=False), CMTF())
selection = model_selection.select_rank(model, data, range(1, 9), random_state=0)
model.set_params(cmtf__n_components=selection.recommended_rank).fit(data)
display = plotting.FactorDisplay.from_estimator(model)
folds = StratifiedKFold(10, shuffle=True, random_state=0)
scores = cross_val_score(make_pipeline(model, LogisticRegression()), data, y, cv=folds)
