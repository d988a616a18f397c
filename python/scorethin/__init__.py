"""Valid confidence intervals and p-values for a model that the lasso chose."""
