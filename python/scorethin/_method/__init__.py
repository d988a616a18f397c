"""Pilot, noise, selection, refit and sandwich. Start at `thinning.score_thinning`, which runs them."""
