"""The stored row sample: building, finding and checking it."""
