"""How many servers to own and to have on under a changing load, and what that saves."""
