"""Principal components: a sample gives the start, and one pass finishes it."""
