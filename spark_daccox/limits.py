"""The sizes at which the work takes another route. Tests lower them, so read each as `limits.X`."""

SKETCH = 2048  # the most values of a piece of a column that the first pass for its knots keeps
