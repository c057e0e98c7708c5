"""From the end of a fit to what users see, and what an estimator stores."""
