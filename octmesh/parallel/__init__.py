"""Threads within a process, and the communicator between processes."""
