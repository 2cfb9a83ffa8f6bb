"""A new mesh of the same domain, made by the program MMG."""
