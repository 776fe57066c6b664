"""What people read, made from a fit or from scores: terminal text, pages, JSON and site files."""
