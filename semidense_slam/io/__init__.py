"""Private: everything that reads or writes a file."""
