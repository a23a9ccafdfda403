"""From a table to a fitted model, on either engine."""
