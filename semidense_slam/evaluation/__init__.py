"""Private: errors against the truth, and plots."""
