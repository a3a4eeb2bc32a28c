"""What the warm-up learns: the starts, the settings of each kernel, and their mix."""
