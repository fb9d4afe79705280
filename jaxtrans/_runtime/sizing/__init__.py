"""Sizing a problem before any work: its size classes, tables, chunks and memory."""
