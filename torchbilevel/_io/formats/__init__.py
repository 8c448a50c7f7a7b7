"""One module for each decoder and encoder. Each turns an open binary file into a `Raster`, and back."""
