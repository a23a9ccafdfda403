"""Use a fitted model on a table: predictions and diagnostics."""
