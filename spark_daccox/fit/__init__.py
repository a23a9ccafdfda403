"""A fit from end to end, what it leaves, and how that is shown and saved."""
