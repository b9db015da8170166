"""Private: the node that turns one to three camera pairs into stereo topics."""
