"""Any source as one blocked matrix, and the formats that we store."""
