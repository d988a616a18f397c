"""The effect of a treatment, by double selection. `double_selection` runs the steps."""
