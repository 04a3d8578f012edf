"""Small sparse matrices, one for each of many cells, and their arithmetic."""
