"""Fit a real data set and print the summary.

The RAND Health Insurance Experiment, as statsmodels ships it: visits to a doctor in 20,190
person-years, by the share of costs that the patient paid and by health.
"""

import numpy as np
from statsmodels.datasets import randhie

import countvi

names = {"mdvis": "visits", "physlm": "limited", "disea": "diseases", "hlthp": "poor_health"}
people = randhie.load_pandas().data.rename(columns=names)
people["percent_paid"] = (np.expm1(people["lncoins"]) / 5).round().astype(int) * 5

fit = countvi.glmm("visits ~ C(percent_paid) + limited + diseases + poor_health", people)
print(fit.summary(rate_ratios=True))
