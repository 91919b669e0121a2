"""From a formula and a table to arrays: sorted visits, their pairs, and the design matrices."""
