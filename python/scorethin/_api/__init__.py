"""The public functions and estimators: read, run, wrap."""
