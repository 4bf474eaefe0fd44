"""The file format, and readers of lab files."""
