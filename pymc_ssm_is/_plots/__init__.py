"""Pictures of results. They read results only, and return Matplotlib axes."""
