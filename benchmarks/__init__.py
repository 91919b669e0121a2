"""Speed benchmarks, and generated comparisons with R."""
