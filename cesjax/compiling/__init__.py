"""Compiling our kernels quickly and seldom: options, fixed shapes, and a cache on disk."""
