"""The linear programs of a farm at its own size: `opt_finite`, and a true upper bound."""
