"""From fits to advice: per-recruit sums, projections, reference points and harvest rules."""
