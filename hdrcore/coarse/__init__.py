"""What fits and checks look at: coarse views, a rough volume and its projections, and the rule that keeps a fit."""
