"""What the command line and `gltgjax.run` do."""
