"""What to measure, and the rest of each row from that: `bc.design`."""
