"""The loops of ``solver``: the Hessian on a band, the active set, and the KKT conditions."""
