"""The lorelogram (Heagerty and Zeger 1998): log odds ratios of binary or ordinal series."""
