"""The ways to carry productivity into the future, and the reference points that follow."""
