"""From tables and arrays to a rake and its samples."""
