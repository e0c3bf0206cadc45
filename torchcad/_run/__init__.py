"""How a model is run: batches, devices, modes, random state and progress."""
