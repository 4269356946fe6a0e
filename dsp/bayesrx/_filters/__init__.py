"""The filters that run on a model, and the recursive estimators of a parameter."""
