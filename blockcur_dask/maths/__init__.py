"""Arrays in, arrays out: scores, sampling, greedy choice, cores and estimates."""
