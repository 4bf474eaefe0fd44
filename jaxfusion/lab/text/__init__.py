"""Tables in text: one reader for every dialect."""
