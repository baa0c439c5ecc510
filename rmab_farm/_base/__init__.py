"""What every layer uses: frozen arrays, compiling, seeds, progress, limits and reports."""
