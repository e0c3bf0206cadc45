"""Warnings about data that are probably not what their owner takes them for."""
