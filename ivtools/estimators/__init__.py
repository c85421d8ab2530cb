"""Point estimators, one family to a file."""
