"""Readers, sharding and generators."""
