"""Arguments in, results out: the estimators, `Problem`, the solvers' entry points and storage."""
