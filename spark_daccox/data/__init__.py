"""From tables to blocks: readers, checks, encoding, subsets."""
