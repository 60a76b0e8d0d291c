"""The estimators' policy: which mechanisms to run, from public numbers and released values alone."""
