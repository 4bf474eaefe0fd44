"""The files that jaxfusion writes, and their migrations."""
