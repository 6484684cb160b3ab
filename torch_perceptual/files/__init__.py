"""Readers and writers of images, tables and rating databases."""
