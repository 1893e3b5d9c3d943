"""What the virtual GPU raises."""


class GpuFault(AssertionError):
    """Something that a real GPU would answer with an error or with a wrong result."""
