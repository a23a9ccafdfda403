"""From a table to blocks: profile the columns, check the subjects, split and pack."""
