"""What users see: the result object, the command, plots and HTML."""
