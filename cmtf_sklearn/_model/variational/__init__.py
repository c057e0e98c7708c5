"""Mean-field variational Bayes, as docs/mathematics.md derives it.

Every parameter has a Gaussian posterior. A solver finds the means, and these modules
update the rest: the noise, the priors, the variances and the penalty on the means.
"""
