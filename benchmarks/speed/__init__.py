"""Speed against other tools, and growth with size: python -m benchmarks.speed"""
