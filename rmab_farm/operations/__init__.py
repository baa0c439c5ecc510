"""An operator's questions: which policy, how many servers, and what that saves."""
