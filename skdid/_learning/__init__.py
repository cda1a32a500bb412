"""Features, folds and fitting for the imputers and aggregators that use a scikit-learn learner."""
