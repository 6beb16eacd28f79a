"""Users' arrays, lists and frames of any library, with their labels."""
