"""Arrays in binary files: one interface for every format."""
