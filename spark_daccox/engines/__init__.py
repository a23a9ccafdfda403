"""Where blocks live and passes run. Engines know nothing of Cox."""
