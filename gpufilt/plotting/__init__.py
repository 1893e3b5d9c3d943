"""Draws previews of results, and plots of designs."""
