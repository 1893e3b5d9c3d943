"""Runs steps over one scene in bounded memory."""
