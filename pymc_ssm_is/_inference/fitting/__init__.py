"""Point estimates of the hyperparameters, and their errors."""
