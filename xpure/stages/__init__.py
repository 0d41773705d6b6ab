"""Survey -> Results: band powers, their windows and their covariances, over ranks and cached."""
