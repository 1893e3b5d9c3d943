"""The numpy backend. It is written to be read, and the other two are tested against it."""
