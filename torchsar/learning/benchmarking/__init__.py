"""Methods and trained runs side by side on the same examples, as a paper's table."""
