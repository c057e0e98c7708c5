"""A fit whose samples' rows stay on the workers, by variable projection.

Under the squared loss, the rows follow in closed form from everything else. So each
round solves for them chunk by chunk, and the solver moves the loadings alone. No worker
keeps anything but its data, and a lost one costs only the time to read that again.
"""
