"""The estimators' policy: which mechanisms to run, from public and released values alone."""
