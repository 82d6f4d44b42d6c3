"""Task graphs, the call to the scheduler, and progress."""
