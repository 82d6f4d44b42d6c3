"""Task graphs, passes over a matrix, the call to the scheduler, memory and progress."""
