"""Files: finding them, reading images and checkpoints, writing safely."""
