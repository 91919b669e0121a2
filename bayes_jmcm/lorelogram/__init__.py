"""The lorelogram (Heagerty and Zeger 1998): pairwise log odds ratios of binary or ordinal series."""
