"""The places to compute, and the choice between them. A backend knows no filter."""
