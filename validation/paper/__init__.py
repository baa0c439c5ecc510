"""The experiments of Fu and Moran (2020), section VII, on the public API."""
