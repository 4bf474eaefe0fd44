"""From tables and arrays to a record of snapshots."""
