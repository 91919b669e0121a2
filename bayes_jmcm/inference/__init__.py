"""From a likelihood and a prior to a mode, a posterior, or many refits."""
