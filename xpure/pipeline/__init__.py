"""The one way that every front door takes: config -> Survey -> Results -> folder."""
