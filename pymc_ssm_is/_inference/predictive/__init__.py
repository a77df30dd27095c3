"""What the model says of data that it has not seen: the future, and observations left out."""
