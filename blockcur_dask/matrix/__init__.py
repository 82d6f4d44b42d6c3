"""The blocked matrix that every source becomes: its axes, labels and readers."""
