"""What the imputers and aggregators that use a learner share: its features, its folds and its fit."""
