"""Spreadsheets and statistics packages' files, read as their own programs show them."""
