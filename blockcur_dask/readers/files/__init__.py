"""What the file readers share: streaming, temporary copies, errors, choosing an array."""
