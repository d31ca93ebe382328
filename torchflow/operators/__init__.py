"""An equation's right-hand side in a frame, sampled on fibres."""
