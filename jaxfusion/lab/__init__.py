"""Readers of a lab's files, which `importing` joins. docs/lab-formats.md lists the formats."""
