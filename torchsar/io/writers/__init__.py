"""One module per kind of output file, and the folder that holds them."""
