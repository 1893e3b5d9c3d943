"""Splitting and extending numpydoc docstrings."""

from gpufilt.core.docstrings import split_sections, with_sections

DOC = """Blur.

    More words.

    Parameters
    ----------
    sigma : float

    See Also
    --------
    box
    """


def test_split_sections():
    sections = {"Parameters": "sigma : float", "See Also": "box"}
    assert split_sections(DOC.rstrip()) == ("Blur.\n\nMore words.", sections)
    assert split_sections("Blur.") == ("Blur.", {})


def test_sections_are_added_in_order_and_a_default_replaces_nothing():
    defaults = {"See Also": "median", "Returns": "array"}
    assert with_sections(DOC.rstrip(), {"Parameters": "image : array"}, defaults) == (
        "Blur.\n\nMore words.\n\n"
        "Parameters\n----------\nimage : array\nsigma : float\n\n"
        "Returns\n-------\narray\n\n"
        "See Also\n--------\nbox"
    )
