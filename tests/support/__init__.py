"""Cases, scenes and files that many tests share."""
