"""The losses of the estimators. A family is one file, and nothing here lists them."""
