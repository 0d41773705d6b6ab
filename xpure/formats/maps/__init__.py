"""Files of maps, masks, weights and observation matrices."""
