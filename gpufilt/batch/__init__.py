"""Runs many scenes as a batch: here, in subprocesses or on a cluster, and resumes it later."""
