"""Private: how nodes send and receive: images, keyframes and TF."""
