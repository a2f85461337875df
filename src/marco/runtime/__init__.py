"""Devices, threads, compiling, batches and storage."""
