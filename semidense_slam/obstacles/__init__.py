"""What the cameras see now: depth from every pair, whether the vehicle moves or not."""
